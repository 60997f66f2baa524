"""What screens and reports show of a run: `RunView`, the results, and the terminal's screen."""

from onphase._core.exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
