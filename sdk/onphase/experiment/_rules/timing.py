"""The two rules that a block's `timing` stands for."""

from onphase.experiment._rule import Fire, Rule, Scan, Wait

OPEN_LOOP_LEAD_S = 0.1
"""Where no phase is aimed at, a train is asked for this early, which no hiccup makes late."""

_NOT_DUE = Wait()


class OnPhase(Rule):
    """Fires at the trial's target phase."""

    history_s = 0.0
    horizon_s = 2.0

    def decide(self, scan: Scan) -> Fire | Wait:
        return scan.aim()


class OpenLoop(Rule):
    """Fires as soon as the pause is over."""

    history_s = 0.0
    horizon_s = 2.0
    uses_rhythm = False

    def decide(self, scan: Scan) -> Fire | Wait:
        if scan.earliest_s - scan.lead_s > OPEN_LOOP_LEAD_S:
            return _NOT_DUE
        return Fire(max(scan.lead_s + OPEN_LOOP_LEAD_S / 4, scan.earliest_s))


def is_timing_rule(rule: Rule) -> bool:
    """Whether a rule is one of the two whose time the rig's `latency.compute_s` allows for."""
    return type(rule) in (OnPhase, OpenLoop)
