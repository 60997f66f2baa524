"""HTML reports and figures."""

from onphase._core.exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
