from ._bench.run import Benchmark, EstimatorScore, benchmark_estimators
from ._bench.run import Difference as Difference
from ._check.analog import AnalogPath as AnalogPath
from ._check.figures import Figures as Figures
from ._check.lines import CheckSpec
from ._check.measure import RECOVERED_UV as RECOVERED_UV
from ._check.result import RigCheck
from ._check.run import check
from ._compare.run import RATE_MARGIN_PCT as RATE_MARGIN_PCT
from ._compare.run import Comparison, compare
from ._compare.run import compare_scores as compare_scores
from ._compare.sides import SCORES_FILE as SCORES_FILE
from ._compare.sides import RunScore as RunScore
from ._compare.sides import score_of as score_of
from ._compare.sides import write_scores as write_scores
from ._outside.triggers import Triggers
from ._replay.run import replay_trace
from ._replay.wire import ReplayError
from ._scoring.runs import is_blinded as is_blinded
from ._scoring.runs import score_run as score_run
from ._scoring.scores import Score as Score
from ._scoring.scores import describe_score as describe_score
from ._scoring.scores import scoring_notes as scoring_notes
from ._scoring.session import Session as Session
from ._scoring.session import session_of as session_of
from ._scoring.signal import TargetSignal as TargetSignal
from ._scoring.signal import quiet_eeg as quiet_eeg
from ._scoring.signal import read_slowly as read_slowly
from ._scoring.signal import rest_s as rest_s
from ._verdict import MEASURES as MEASURES
from ._verdict import Finding, Spec
from ._verdict import Verdict as Verdict
from ._verdict import findings_on as findings_on
from ._verdict import overall as overall
from ._verify.conditions import first_pulses as first_pulses
from ._verify.conditions import timing_of as timing_of
from ._verify.conditions import values_of as values_of
from ._verify.evidence import Evidence as Evidence
from ._verify.intervals import MIN_COUNT as MIN_COUNT
from ._verify.intervals import Interval as Interval
from ._verify.intervals import Sampling as Sampling
from ._verify.judging import Verification
from ._verify.run import judge_runs as judge_runs
from ._verify.run import verify

__all__ = [
    "Benchmark",
    "CheckSpec",
    "Comparison",
    "EstimatorScore",
    "Finding",
    "ReplayError",
    "RigCheck",
    "Spec",
    "Triggers",
    "Verification",
    "benchmark_estimators",
    "check",
    "compare",
    "replay_trace",
    "verify",
]
from ._scoring.later import describe_later_pulses as describe_later_pulses
from ._scoring.later import later_pulses_in_words as later_pulses_in_words
from ._scoring.later import score_later_pulses as score_later_pulses
