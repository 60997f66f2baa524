"""The built-in rules, which use nothing that a user's own may not."""

from onphase.experiment._rule import Rule
from onphase.experiment._rules.agreement import Agreement
from onphase.experiment._rules.burst import Burst
from onphase.experiment._rules.cue import Cue
from onphase.experiment._rules.neurosimo import NeuroSimo
from onphase.experiment._rules.slow_wave import SlowWave

RULES: dict[str, type[Rule]] = {
    "agreement": Agreement,
    "burst": Burst,
    "cue": Cue,
    "neurosimo": NeuroSimo,
    "slow-wave": SlowWave,
}
