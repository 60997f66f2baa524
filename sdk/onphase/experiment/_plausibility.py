"""Implausible doses, which are refused, and doubtful ones, which are queried."""

import re
from collections.abc import Iterator

from onphase._core.errors import UsageError
from onphase.experiment._protocol import Protocol, TrialSettings, each_trial
from onphase.experiment._protocol_files import warnings_about_files

_LEAST_PCT = 5.0
_USUAL_THRESHOLD_PCT = (15.0, 95.0)
_LOW_PCT_MT = 20.0
_SHAM_COIL = re.compile(r"\b(sham|placebo)", re.IGNORECASE)


def _firing(protocol: Protocol) -> Iterator[tuple[str, TrialSettings]]:
    return ((where, trial) for where, _, trial in each_trial(protocol) if trial.kind != "dry")


def require_plausible_dose(protocol: Protocol) -> None:
    """Refuse a fraction in place of a percent, and a sham coil that would be logged as active."""
    for where, trial in _firing(protocol):
        for key in ("motor_threshold_pct", "intensity_pct_mt"):
            value = getattr(trial, key)
            if value is not None and value < _LEAST_PCT:
                raise UsageError(
                    f"{where} has {key} = {value:g}, which is implausibly little.",
                    f"It is a percentage: {value:g} as a fraction is written {100 * value:g}.",
                )
        if (trial.motor_threshold_pct or 100) * trial.intensity_pct_mt < 100:
            raise UsageError(f"{where} comes to under 1 % of the stimulator's output.")
        if _SHAM_COIL.search(trial.coil) and "kind" not in trial.model_fields_set:
            raise UsageError(
                f"{where} has the coil '{trial.coil}' and no kind, so its pulses would be "
                "recorded as active.",
                'Add kind = "sham", or kind = "pulse" if they are.',
            )


def warnings_about(protocol: Protocol) -> list[str]:
    """A sentence for each thing in the protocol that is possible, but is more likely a mistake."""
    warnings = list(warnings_about_files(protocol))
    low, high = _USUAL_THRESHOLD_PCT
    for _, trial in _firing(protocol):
        threshold = trial.motor_threshold_pct
        if threshold is not None and not low <= threshold <= high:
            warnings.append(
                f"A motor threshold of {threshold:g} % is very unusual. motor_threshold_pct is the "
                "stimulator's output at the person's threshold, and not the intensity in % MT."
            )
        if trial.intensity_pct_mt < _LOW_PCT_MT:
            warnings.append(f"An intensity_pct_mt of {trial.intensity_pct_mt:g} is very low.")
    return list(dict.fromkeys(warnings))
