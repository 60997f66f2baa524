"""Findings as table rows, and as JUnit XML."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from onphase.qa import MEASURES, Finding, Interval

SCOPES = {
    "triggers": "They allow for correlation between neighbouring triggers, and speak for this "
    "recording.",
    "runs": "They come from the spread between runs, and speak for further runs like these.",
    "people": "They come from the spread between people, and speak for further people.",
}
"""What intervals come from, by what was sampled."""


def finding_rows(
    findings: Sequence[Finding], truth: Mapping[str, Any] | None = None
) -> list[dict[str, str]]:
    """A row for each finding, without the columns that would be empty."""
    true = {
        MEASURES[name].title: MEASURES[name].show_interval(Interval(**interval))
        for name, interval in (truth or {}).items()
    }
    rows = [
        {
            "Measure": finding.name,
            "Value": finding.value,
            "From the truth": true.get(finding.name, ""),
            "Limit": finding.limit,
            "Verdict": finding.verdict or "",
            "Note": finding.note,
        }
        for finding in findings
    ]
    return [{k: v for k, v in row.items() if any(other[k] for other in rows)} for row in rows]


def condition_rows(conditions: Mapping[str, Mapping[str, Any]]) -> list[dict[str, str]]:
    """A row for each condition of a verification."""

    def interval(condition: Mapping[str, Any], name: str) -> str:
        found = condition["intervals"].get(name)
        if found:
            return MEASURES[name].show_interval(Interval(**found))
        return "too few for an interval" if condition["scored"] else "not scored"

    def quartiles(found: Mapping[str, float] | None, digits: int) -> str:
        if not found:
            return "–"
        median, low, high = (f"{found[key]:.{digits}f}" for key in ("median", "q1", "q3"))
        return f"{median} ({low} to {high})"

    rows = [
        {
            "Condition": name,
            "Trials": f"{condition['trials']} {condition['kind']}",
            "Error": interval(condition, "mean_abs_error_deg"),
            "Bias": interval(condition, "bias_deg"),
            "Wait (s)": quartiles(condition["wait_s"], 2),
            "Rhythm (µV)": quartiles(condition["amplitude_uv"], 1),
        }
        for name, condition in conditions.items()
    ]
    return [{k: v for k, v in row.items() if any(r[k] != "–" for r in rows)} for row in rows]


def budget_rows(budget: Mapping[str, Mapping[str, float]]) -> list[dict[str, str]]:
    """A row for each part of an error budget."""
    return [
        {
            "Error from": name.replace("_", " "),
            "Bias": f"{part['bias_deg']:+.1f}°",
            "RMS": f"{part['rms_deg']:.1f}°",
            "Share": f"{100 * part['share']:.0f} %",
        }
        for name, part in budget.items()
    ]


def setting_rows(changed: Mapping[str, Mapping[str, Any]]) -> list[dict[str, str]]:
    """A row for each setting in which the two sides of a comparison differ."""
    return [
        {"Setting": key} | {side.upper(): "–" if v is None else str(v) for side, v in both.items()}
        for key, both in changed.items()
    ]


def write_junit(path: Path, suite: str, findings: Sequence[Finding]) -> None:
    """Write a test case for each judged finding. An inconclusive one counts as failed."""
    judged = [finding for finding in findings if finding.verdict]
    failed = sum(finding.verdict != "pass" for finding in judged)
    root = ElementTree.Element("testsuites")
    counts = {"tests": str(len(judged)), "failures": str(failed), "errors": "0"}
    cases = ElementTree.SubElement(root, "testsuite", counts, name=suite)
    for finding in judged:
        case = ElementTree.SubElement(cases, "testcase", classname=suite, name=finding.name)
        text = "".join(each if each.isprintable() else " " for each in finding.sentence)
        if finding.verdict != "pass":
            ElementTree.SubElement(case, "failure", type=str(finding.verdict), message=text)
        ElementTree.SubElement(case, "system-out").text = text
    ElementTree.indent(root)
    path.parent.mkdir(parents=True, exist_ok=True)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
