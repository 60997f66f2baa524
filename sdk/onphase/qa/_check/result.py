"""What a check found."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from onphase.qa._check.figures import Figures
from onphase.qa._check.lines import (
    NOT_MEASURED,
)
from onphase.qa._verdict import Finding, Verdict, overall

SIMULATED = "Simulated"
"""The name of the line that lists the simulated devices."""


@dataclass(frozen=True)
class RigCheck:
    """What `check` found, and the folder in which it saved it."""

    path: Path
    """The check's folder."""
    rig: str
    """The rig's name."""
    findings: list[Finding]
    """Its lines, each with a value, a limit and a verdict."""
    measured: dict[str, Any]
    """The figures as numbers, in seconds and hertz."""
    latency: dict[str, float]
    """The `[latency]` table of the measured rig."""
    prediction: dict[str, float] | None
    """The twin's phase error, and the part of it that is due to timing."""
    _figures: Figures | None
    only: str | None = None
    """The role that was checked alone, if one was."""

    @property
    def verdict(self) -> Verdict:
        """The worst of the findings."""
        return overall(self.findings)

    @property
    def headline(self) -> str:
        """What failed, what was not measured, what was simulated, and what to expect."""

        def listed(findings: Iterable[Finding]) -> str:
            return "; ".join(each.name[0].lower() + each.name[1:] for each in findings)

        failed = listed(each for each in self.findings if each.verdict == "fail")
        unknown = listed(each for each in self.findings if each.value == NOT_MEASURED)
        parts = [f"Beyond its limit: {failed}."] if failed else []
        if self.verdict == "pass":
            parts.append(
                f"Every line{' that was measured' if unknown else ''} is within its limit."
            )
        parts += [f"Not measured: {unknown}."] if unknown else []
        parts += [f"Simulated: {each.value}." for each in self.findings if each.name == SIMULATED]
        if self.prediction:
            parts.append(
                f"With the timing measured, expect {self.prediction['mean_abs_error_deg']:.0f}° of "
                f"error, {self.prediction['from_timing_deg']:.0f}° of it from timing (simulated)."
            )
        headline = " ".join(parts)
        return f"{headline} Only the {self.only} was checked." if self.only else headline

    def describe(self) -> dict[str, Any]:
        """The object that `onphase check --json` prints, and `check.json` holds."""
        return {
            "format_version": 1,
            "verdict": self.verdict,
            "rig": self.rig,
            "only": self.only,
            "path": str(self.path),
            "findings": [dataclasses.asdict(finding) for finding in self.findings],
            "measured": self.measured,
            "latency": self.latency,
            "prediction": self.prediction,
        }
