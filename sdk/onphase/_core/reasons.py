"""A reason for holding fire, which carries what to do about it."""

from typing import Self


class Reason(str):
    """A few words, which are also its key in a count or a table.

    Attributes:
        advice: A sentence on what to try if it lasts.
    """

    advice: str

    def __new__(cls, text: str, advice: str = "") -> Self:
        reason = super().__new__(cls, text)
        reason.advice = advice
        return reason
