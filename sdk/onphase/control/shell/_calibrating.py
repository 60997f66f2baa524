"""From the first rest to a plan that has passed the limits, and the questions that it raises."""

from dataclasses import dataclass
from pathlib import Path

from onphase._core.channels import require_channel
from onphase._core.errors import SafetyError
from onphase.control._setup import Setup
from onphase.control.api._records import Calibrated
from onphase.control.engine._messages import Planned, Question
from onphase.control.engine._questions import consent_question, describe_plan, first_placement
from onphase.control.shell._baseline import Baseline, Trackers
from onphase.control.shell._journal import Journal
from onphase.control.shell._preflight import Clearance
from onphase.control.shell._scanner import Timing
from onphase.control.shell._stream import Stream
from onphase.devices import Rig, RunNotes
from onphase.phase import Calibration, Tracker
from onphase.recording import CALIBRATION_FILE
from onphase.safety import caveats, check_blocks


@dataclass(frozen=True)
class Preparation:
    """The plan, the timing and the trackers, as they stand after the first rest."""

    planned: Planned
    timing: Timing
    trackers: Trackers
    weights: dict[str, float]


@dataclass(frozen=True)
class Planner:
    """The step between the first rest and the first trial."""

    setup: Setup
    rig: Rig
    clearance: Clearance
    folder: Path
    journal: Journal

    async def plan(self, baseline: Baseline, stream: Stream) -> Preparation:
        """Wait for the rest, calibrate, check the plan at the person's frequency, and prepare.

        Raises:
            OnphaseError: The EEG is unfit, or the plan breaks a limit.
        """
        latency = self.rig.config.latency
        lead_s = latency.compute_s + self.rig.trigger.info.min_lead_s + latency.trigger_s
        lead_s += latency.stimulator_s
        await baseline.until_over()
        block_s, age_s = stream.usual_timing()
        horizon_s = age_s + lead_s + block_s / 2
        calibration = await baseline.calibrate(horizon_s)
        weights = self.clearance.weights
        tracker = None
        if calibration:
            tracker = await self.rig.clock.offload(lambda: self._start(calibration, baseline), 0.0)
            weights = self._adopt(calibration, baseline.duration_s)
        planned = self._check(calibration)
        trackers = await baseline.prepare(calibration, tracker, weights, horizon_s)
        max_age_s = self.setup.limits.max_data_age_s - latency.compute_s
        timing = Timing(stream.usual_timing()[0], lead_s, latency.recovery_s, max_age_s)
        return Preparation(planned, timing, trackers, weights)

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
            notes = RunNotes(self.folder, weights, self.setup.protocol.targeting.band_hz)
            for device in (self.rig.amplifier, self.rig.stimulator, self.rig.trigger):
                device.follow_run(notes)
        details = calibration.describe()
        if not details["rhythm_found"]:
            details["iaf_hz"] = None
        self.journal.log(
            "calibration", onset=rest_s, iaf_hz=details["iaf_hz"], weights=weights, details=details
        )
        self.journal.publish(Calibrated(details["iaf_hz"], weights, details))
        for warning in calibration.warnings:
            self.journal.note(warning)
        return weights

    def _query_rhythm(self, calibration: Calibration | None) -> list[str]:
        """Note, and give, the doubts that the person's earlier runs raise about the rhythm."""
        visit = self.setup.visit
        if not (visit and calibration and calibration.describe()["rhythm_found"]):
            return []
        doubts = visit.doubts_about_rhythm(calibration.iaf_hz)
        for doubt in doubts:
            self.journal.note(doubt)
        return doubts

    def _check(self, calibration: Calibration | None) -> Planned:
        setup = self.setup
        blocks = setup.experiment.plan(calibration.iaf_hz) if calibration else self.clearance.blocks
        doses = [block.dose for block in blocks]
        try:
            check_blocks(doses, setup.limits, self.rig.stimulator, setup.history)
        except SafetyError as refusal:
            if self.clearance.live:
                raise
            self.journal.note(f"Armed, this run would not have begun. {refusal}")
        doubts = [*setup.doubts, *self._query_rhythm(calibration)]
        placement = first_placement(blocks)
        if placement is None:
            return Planned(blocks)
        beyond = caveats(doses, setup.limits)
        remarks = [*(calibration.warnings if calibration else ()), *beyond]
        if calibration and setup.calibration:
            remarks.append(f"The calibration is reused from {setup.protocol.calibration.reuse}.")
        lines = describe_plan(blocks, calibration.describe() if calibration else None, remarks)
        lines = [*(setup.visit.lines if setup.visit else ()), *lines]
        self.journal.log("plan", lines=lines, caveats=beyond)
        queries = [Question("action", f"{doubt} Have you checked that?") for doubt in doubts]
        return Planned(blocks, [*queries, consent_question(lines, placement)])
