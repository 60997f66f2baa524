"""From a request to a plan, from that plan to a run, and from the run to its results."""

from onphase._core.exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
