"""`onphase analyze preferred-phase`."""

import math
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase._core.seeds import random_stream
from onphase._core.settings import Settings
from onphase.analysis._inputs import Session, is_table, naming_session
from onphase.analysis._opening import method
from onphase.analysis._preferred.cosine import fit_cosine, require_whole_cycle
from onphase.analysis._preferred.evoked import Evoked, measure_evoked
from onphase.analysis._pulses import REAL, Pulses, find_pulses
from onphase.analysis._result import Analysis, Progress, Rows, step
from onphase.analysis._stats import adjust
from onphase.phase import Targeting
from onphase.recording import Recording, read_table

_SIGNIFICANT = 0.05


class PreferredSettings(Settings):
    """The keys of `onphase analyze preferred-phase`."""

    pulses: str = "auto"
    responses: Path | None = None
    phase: Literal["auto", "target", "eeg"] = "auto"
    channel: str | None = None
    window_s: tuple[float, float] = (0.07, 0.25)
    reject_uv: float = Field(default=100.0, gt=0)
    targeting: Targeting | None = None
    permutations: int = Field(default=9999, ge=19, le=1_000_000)
    seed: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _window_fits(self) -> Self:
        if not 0 <= self.window_s[0] <= self.window_s[1] - 0.04 < 1:
            raise ValueError("window_s must lie within 0 to 1 s, and be at least 40 ms long")
        return self


@method(PreferredSettings, step="phase")
def preferred_phase(
    sessions: list[Session], chosen: PreferredSettings, progress: Progress | None
) -> Analysis:
    """Find the phase at which a pulse has its greatest response, in each session.

    An input may also be a table with the columns `phase_deg` and `response`.
    """
    if chosen.responses and len(sessions) > 1:
        raise InputError(
            "One table of responses cannot serve several sessions.",
            "Name each one's in a column `responses` of --table.",
        )
    fits: Rows = []
    pulses: Rows = []
    notes: list[str] = []
    evoked = {}
    for at, session in enumerate(sessions):
        with naming_session(session):
            reader = _Reader(session, chosen, step(progress, at, len(sessions)))
            phases, responses = reader.read()
            whole = np.isfinite(phases) & np.isfinite(responses)
            random = random_stream(chosen.seed, "permutations")
            fit = fit_cosine(phases[whole], responses[whole], chosen.permutations, random)
        fits.append(session.labels() | fit | reader.origins)
        pulses += [
            {"session": session.name, "train": number, "phase_deg": phase, "response": response}
            for number, (phase, response) in enumerate(np.c_[phases, responses].tolist(), 1)
        ]
        notes += [f"{session.name}: {note}" for note in reader.notes]
        if not whole.all():
            notes.append(
                f"{session.name}: {np.sum(~whole)} of {len(whole)} pulses were left out, for "
                "spoilt EEG or a missing value."
            )
        if reader.evoked:
            evoked[session.name] = reader.evoked.times_s, reader.evoked.mean_uv
    return Analysis(
        "preferred-phase",
        _headline(fits),
        {"preferred": fits, "pulses": pulses},
        chosen.model_dump(mode="json"),
        notes,
        summary={"preferred": fits},
        _arrays={"evoked": evoked},
    )


class _Reader:
    """Finds one session's phases and responses, and looks at the EEG only if it must."""

    def __init__(self, session: Session, settings: PreferredSettings, progress: Progress) -> None:
        self._session = session
        self._settings = settings
        self._progress = progress
        self.evoked: Evoked | None = None
        self.notes: list[str] = []
        self.origins = {"phase_from": "table", "response_from": "table"}

    def read(self) -> tuple[Floats, Floats]:
        if is_table(self._session.source):
            rows = read_table(Path(self._session.source), ["phase_deg", "response"])
            phases, responses = ([r.number(key) for r in rows] for key in ("phase_deg", "response"))
            return np.array(phases, float), np.array(responses, float)
        recording = self._session.recording()
        every = find_pulses(self._session, recording, self._settings.pulses, keep_misfires=True)
        self.notes += [*recording.notes, *every.notes]
        # A misfire keeps its place, since a table of responses goes by the trains' numbers.
        active = every.of_kind("pulse", "misfire")
        if not len(active):
            raise InputError(f"No active pulses were found from {every.origin}.")
        first = np.flatnonzero(np.diff(active.trains, prepend=-1))
        if len(names := sorted(set(active.conditions.tolist()))) > 1:
            listed = ", ".join(name or "(none)" for name in names)
            self.notes.append(f"The pulses of these conditions are fitted together: {listed}.")
        given = self._given(len(first))
        aimed = np.isfinite(active.targets_deg).any() and self._settings.phase != "eeg"
        if self._settings.phase == "target" and not aimed:
            raise InputError("Its pulses have no target phases.", "Use --set phase=eeg.")
        if "phase_deg" not in given or self._settings.phase != "auto":
            self.origins["phase_from"] = "target" if aimed else "eeg"
            given.pop("phase_deg", None)
            given |= {"phase_deg": active.targets_deg[first]} if aimed else {}
        if "response" not in given:
            self.origins["response_from"] = "evoked potential"
        if len(given) < 2:
            if "phase_deg" in given:
                require_whole_cycle(given["phase_deg"][np.isfinite(given["phase_deg"])])
            self.evoked = self._measure(recording, active.onsets_s[first], every)
            given = {"phase_deg": self.evoked.phases_deg, "response": self.evoked.sizes_uv} | given
        misfired = active.kinds[first] == "misfire"
        return given["phase_deg"], np.where(misfired, np.nan, given["response"])

    def _given(self, count: int) -> dict[str, Floats]:
        """The columns of the session's table of responses, with NaN for a train that it skips."""
        path = self._settings.responses
        own = self._session._row
        if own and own.cells.get("responses"):
            path = own.path.parent / own.cells["responses"].replace("\\", "/")
        if not path:
            return {}
        rows = read_table(path, ["train", "response"])
        has_phases = any(row.cells.get("phase_deg") for row in rows)
        names = ["response", "phase_deg"] if has_phases else ["response"]
        columns = {name: np.full(count, np.nan) for name in names}
        seen = set()
        for row in rows:
            number = row.number("train")
            if number is None or number not in range(1, count + 1):
                raise row.error(f"'train' must be a whole number from 1 to {count}")
            if number in seen:
                raise row.error(f"train {number:g} has a second row")
            seen.add(number)
            for name, column in columns.items():
                column[int(number) - 1] = row.number(name)
        return columns

    def _measure(self, recording: Recording, onsets_s: Floats, every: Pulses) -> Evoked:
        run = self._session.run
        settings = self._settings
        protocol = run.summary["config"]["protocol"] if run else {}
        targeting = settings.targeting or Targeting.model_validate(protocol.get("targeting", {}))
        # The run's own weights, since a file that they came from may be gone.
        ran = run.summary.get("target") if run and not settings.targeting else None
        site = next((each.site for each in run.events if each.site), None) if run else None
        return measure_evoked(
            recording,
            onsets_s,
            every.of_kind(*REAL).onsets_s,
            channel=settings.channel or site or "F3",
            target=ran["weights"] if ran else targeting.weights_for(recording.channels),
            band_hz=targeting.band_hz,
            window_s=settings.window_s,
            reject_uv=settings.reject_uv,
            progress=self._progress,
        )


def _headline(fits: Rows) -> str:
    passed = [fit for fit in adjust(fits) if fit["p_adjusted"] <= _SIGNIFICANT]
    clear = [fit for fit in passed if math.isfinite(fit["low_deg"])]
    if len(fits) > 1:
        return (
            f"The response depends on the phase in {len(clear)} of {len(fits)} sessions, at a "
            "false discovery rate of 5 %."
        )
    if not clear:
        return f"No dependence on the phase was shown (p = {fits[0]['p']:.2g}): there is no target."
    return (
        "The response is greatest at {preferred_phase_deg:.0f}° (95 % interval {low_deg:.0f}° to "
        "{high_deg:.0f}°, p = {p:.2g}). To aim there: onphase run --target-phase "
        "{preferred_phase_deg:.0f}"
    ).format(**clear[0])
