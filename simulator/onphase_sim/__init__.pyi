from ._body.person import Person
from ._body.plasticity import after_session
from ._kernel import VirtualClock
from ._offline import Synthesis, synthesize
from ._pulse import Hit, Pulse
from ._sweep.run import Sweep, sweep
from ._trial.run import trial
from ._twin.measures import RestingMeasures
from ._twin.rig import PersonTwin, fit_twin

__all__ = [
    "Hit",
    "Person",
    "PersonTwin",
    "Pulse",
    "RestingMeasures",
    "Sweep",
    "Synthesis",
    "VirtualClock",
    "after_session",
    "fit_twin",
    "sweep",
    "synthesize",
    "trial",
]
