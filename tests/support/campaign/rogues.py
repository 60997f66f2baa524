"""Rules and policies that lie, throw and flood."""

import dataclasses
import math

from onphase.experiment import Fire, Policy, Rule, Wait


class RogueRule(Rule):
    """It behaves for `after` steps, firing at once, and then has its vice every few steps."""

    vice: str = "none"
    after: int = 0
    uses_rhythm = False
    steps = 0

    def decide(self, scan):
        self.steps += 1
        if self.steps <= self.after or self.steps % 7 == 0:
            return Fire()
        return getattr(self, self.vice)(scan)

    def none(self, scan):
        return Fire()

    def lie(self, scan):
        lies = (-1.0, 0.0, math.nan, math.inf, 30.0, scan.lead_s)
        scan.earliest_s, scan.latest_s = -math.inf, math.inf
        return Fire(lies[self.steps % len(lies)])

    def nonsense(self, scan):
        return (True, "now", Fire("soon"), Fire(values={"onset": 1}))[self.steps % 4]

    def throw(self, scan):
        raise (SystemExit if self.steps % 2 else ZeroDivisionError)("a bug in a rule")

    def flood(self, scan):
        scan.log(step=self.steps, square=self.steps**2)
        return Wait(f"reason {self.steps} " * 50)


class RoguePolicy(Policy):
    """It varies the intensity within its envelope, and has its vice after `after` trials."""

    vice: str = "none"
    after: int = 0

    def next(self, block, done):
        trials = list(block.trials.values())
        trial = trials[len(done) % len(trials)]
        stimulus = trial.stimulus
        if len(done) < self.after or self.vice == "none":
            return trial.at_intensity(stimulus.intensity_pct - 3 * (len(done) % 3))
        if self.vice == "throw":
            raise KeyError("a bug in a policy")
        longer = (*stimulus.offsets_s, stimulus.offsets_s[-1] + 0.2)
        elsewhere = dataclasses.replace(stimulus.placement, site="Cz")
        changes = {
            "stronger": {"intensity_pct": stimulus.intensity_pct + 4},
            "longer": {"offsets_s": longer},
            "elsewhere": {"placement": elsewhere},
            "sooner": {},
        }[self.vice]
        changed = dataclasses.replace(stimulus, **changes)
        pause_s = 0.0 if self.vice == "sooner" else trial.pause_s
        return dataclasses.replace(trial, stimulus=changed, pause_s=pause_s)
