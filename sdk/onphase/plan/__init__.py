"""What is asked of a run, and the one plan that it comes to."""

from onphase._core.exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
