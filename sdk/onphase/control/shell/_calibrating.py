"""From the first rest to blocks that have passed the limits, and the questions that they raise."""

import functools
from dataclasses import dataclass
from pathlib import Path

from onphase._core.channels import require_channel
from onphase._core.errors import SafetyError
from onphase.control.api._records import Calibrated
from onphase.control.engine._messages import Planned, Question
from onphase.control.engine._questions import consent_question, first_placement
from onphase.control.shell._baseline import Baseline, Trackers
from onphase.control.shell._journal import Journal
from onphase.control.shell._preflight import Clearance
from onphase.control.shell._scanner import Timing
from onphase.control.shell._stream import Stream
from onphase.devices import Rig, RunNotes
from onphase.phase import AfterPulse, Calibration, Tracker
from onphase.plan import Plan, blank_s, require_within_limits
from onphase.recording import CALIBRATION_FILE, entries
from onphase.safety import caveats

_FAR_HZ = 1.0


@dataclass(frozen=True)
class Preparation:
    """The blocks, the timing and the trackers, as they stand after the first rest."""

    planned: Planned
    timing: Timing
    trackers: Trackers
    weights: dict[str, float]
    after_pulse: AfterPulse | None


@dataclass(frozen=True)
class Calibrating:
    """The step between the first rest and the first trial."""

    plan: Plan
    rig: Rig
    clearance: Clearance
    folder: Path
    journal: Journal

    async def calibrate(self, baseline: Baseline, stream: Stream) -> Preparation:
        """Wait for the rest, calibrate, check the plan at the person's frequency, and prepare.

        Raises:
            OnphaseError: The EEG is unfit, or the plan breaks a limit.
        """
        latency = self.rig.config.latency
        lead_s = self.rig.trigger.info.min_lead_s + latency.trigger_s + latency.stimulator_s
        await baseline.until_over()
        block_s, age_s = stream.usual_timing()
        horizon_s = age_s + latency.compute_s + lead_s + block_s / 2
        calibration = await baseline.calibrate(horizon_s)
        weights = self.clearance.weights
        tracker = None
        if calibration:
            tracker = await self.rig.clock.offload(lambda: self._start(calibration, baseline), 0.0)
            weights = self._adopt(calibration, baseline.duration_s)
        planned = self._check(calibration)
        after_pulse = None
        if calibration and any(block.aimed_trains for block in planned.blocks):
            info = self.rig.amplifier.info
            fit = functools.partial(
                calibration.after_pulse, blank_s(self.rig.config), info.ranges_uv or info.range_uv
            )
            after_pulse = await self.rig.clock.offload(fit, 0.0)
        trackers = await baseline.prepare(calibration, tracker, weights, horizon_s)
        max_age_s = self.plan.limits.max_data_age_s
        timing = Timing(stream.usual_timing()[0], lead_s, latency.recovery_s, max_age_s)
        return Preparation(planned, timing, trackers, weights, after_pulse)

    def _start(self, calibration: Calibration, baseline: Baseline) -> Tracker:
        calibration.save(self.folder / CALIBRATION_FILE)
        return baseline.tracker(calibration)

    def _adopt(self, calibration: Calibration, rest_s: float) -> dict[str, float]:
        """Record what calibration found, and give the target's weights from now on."""
        channels = self.rig.amplifier.info.channels
        weights = {
            channels[require_channel(name, channels)]: weight
            for name, weight in calibration.weights.items()
        }
        if weights != self.clearance.weights:
            notes = RunNotes(self.folder, weights, self.plan.protocol.targeting.band_hz)
            for device in (self.rig.amplifier, self.rig.stimulator, self.rig.trigger):
                device.follow_run(notes)
        details = calibration.describe()
        if not details["rhythm_found"]:
            details["iaf_hz"] = None
        self.journal.log(entries.Calibration(rest_s, details["iaf_hz"], weights, details))
        self.journal.publish(Calibrated(details["iaf_hz"], weights, details))
        for warning in calibration.warnings:
            self.journal.note(warning)
        return weights

    def _query_rhythm(self, calibration: Calibration | None) -> list[str]:
        """Note, and give, a warning if the rhythm is far from that of the person's earlier runs."""
        expected_hz = self.plan.facts.rhythm_hz
        if not (expected_hz and calibration and calibration.describe()["rhythm_found"]):
            return []
        if abs(calibration.iaf_hz - expected_hz) <= _FAR_HZ:
            return []
        warning = (
            f"The rhythm is at {calibration.iaf_hz:.2f} Hz today, and this person's was at "
            f"{expected_hz:.2f} Hz. It may be another person, or a bad electrode."
        )
        self.journal.note(warning)
        return [warning]

    def _check(self, calibration: Calibration | None) -> Planned:
        plan = self.plan
        iaf_hz = calibration.iaf_hz if calibration else plan.experiment.usual_hz
        blocks = plan.experiment.blocks(iaf_hz) if calibration else self.clearance.blocks
        try:
            require_within_limits(plan, self.rig.stimulator, [iaf_hz])
        except SafetyError as refusal:
            if self.clearance.live:
                raise
            self.journal.note(f"Armed, this run would not have begun. {refusal}")
        warnings = [*plan.warnings, *self._query_rhythm(calibration)]
        placement = first_placement(blocks)
        if placement is None:
            return Planned(blocks)
        lines = plan.dose_in_words(blocks, calibration)
        self.journal.log(
            entries.Consent(lines, caveats([each.dose for each in blocks], plan.limits))
        )
        queries = [Question("action", f"{each} Have you checked that?") for each in warnings]
        return Planned(blocks, [*queries, consent_question(lines, placement)])
