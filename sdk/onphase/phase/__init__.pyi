from ._artifacts.channels import judge_channels as judge_channels
from ._artifacts.hindsight import Hindsight as Hindsight
from ._calibrating.calibration import Calibration, Calibrator
from ._calibrating.rest import RestSurvey as RestSurvey
from ._calibrating.rhythm import Rhythm, find_rhythm
from ._estimator import Estimator, Forecast, FrontEnd, TrainingData
from ._signal.reference import ALPHA_BAND_HZ as ALPHA_BAND_HZ
from ._signal.reference import phase_at as phase_at
from ._signal.reference import reference_analytic
from ._signal.reference import reference_reach_s as reference_reach_s
from ._signal.reference import wrap as wrap
from ._signal.weights import read_weights as read_weights
from ._targeting import Targeting
from ._targeting import load_estimator as load_estimator
from ._tracking.after_pulse import LEAST_FRESH_S as LEAST_FRESH_S
from ._tracking.after_pulse import AfterPulse
from ._tracking.gate import fire_times as fire_times
from ._tracking.guard import Hold
from ._tracking.tracker import Aim, Estimate, Tracker

__all__ = [
    "AfterPulse",
    "Aim",
    "Calibration",
    "Calibrator",
    "Estimate",
    "Estimator",
    "Forecast",
    "FrontEnd",
    "Hold",
    "Rhythm",
    "Targeting",
    "Tracker",
    "TrainingData",
    "find_rhythm",
    "reference_analytic",
]
from ._calibrating.calibration import require_long_enough as require_long_enough
