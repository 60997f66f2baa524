from ._allocation import ARMS as ARMS
from ._allocation import KEY_FILE as KEY_FILE
from ._allocation import Allocation as Allocation
from ._allocation import arm_title as arm_title
from ._allocation import digest_of as digest_of
from ._allocation import keyed_digest as keyed_digest
from ._allocation import read_allocation as read_allocation
from ._allocation import require_same_line as require_same_line
from ._allocation import require_targets as require_targets
from ._allocation import seal_of as seal_of
from ._blinding import Aims as Aims
from ._blinding import conceal as conceal
from ._blinding import default_arms as default_arms
from ._blinding import hidden_aims as hidden_aims
from ._blinding import reveal as reveal
from ._blinding import visible_differences as visible_differences
from ._experiment import Experiment as Experiment
from ._experiment import OwnParts as OwnParts
from ._experiment import PlannedBlock as PlannedBlock
from ._experiment import expected_s as expected_s
from ._measure import MAX_VALUES as MAX_VALUES
from ._measure import Epoch, Measure
from ._measure import checked_values as checked_values
from ._motor.measures import MepMeasure as MepMeasure
from ._motor.measures import Twitch as Twitch
from ._motor.phase_search import describe_search as describe_search
from ._motor.sweep import BASELINE_S as BASELINE_S
from ._motor.sweep import LEAST_RATE_HZ as LEAST_RATE_HZ
from ._motor.sweep import Mep as Mep
from ._motor.sweep import MepSettings as MepSettings
from ._motor.sweep import read_sweep as read_sweep
from ._motor.threshold import criterion_of as criterion_of
from ._motor.threshold import describe_threshold as describe_threshold
from ._motor.threshold import muscle_of as muscle_of
from ._overrides import overrides_in as overrides_in
from ._overrides import require_effect as require_effect
from ._plausibility import require_plausible_dose as require_plausible_dose
from ._plausibility import warnings_about as warnings_about
from ._policy import BlockPlan, Policy
from ._policy import Shuffled as Shuffled
from ._policy import counted_trials as counted_trials
from ._policy import random_target_deg as random_target_deg
from ._policy import trial_counts as trial_counts
from ._protocol import Condition, Protocol, ProtocolBlock
from ._protocol import Scanning as Scanning
from ._protocol import TrialSettings as TrialSettings
from ._protocol import each_trial as each_trial
from ._protocol import fires as fires
from ._protocol import placement_of as placement_of
from ._protocol import trial_settings as trial_settings
from ._protocol import with_changes as with_changes
from ._protocol_files import PATH_KEYS as PATH_KEYS
from ._protocol_files import is_run_folder as is_run_folder
from ._protocol_files import load_protocol, protocol_names
from ._protocol_files import protocol_table as protocol_table
from ._protocol_files import split_settings as split_settings
from ._protocol_files import warnings_about_files as warnings_about_files
from ._protocol_files import with_weights as with_weights
from ._rule import Fire, Rest, Rule, Scan, Site, TaskMarker, Wait
from ._rule import NotReadyError as NotReadyError
from ._rule import ScanState as ScanState
from ._rule import followed_trackers as followed_trackers
from ._rules import RULES as RULES
from ._rules.timing import OPEN_LOOP_LEAD_S as OPEN_LOOP_LEAD_S
from ._rules.timing import OnPhase as OnPhase
from ._rules.timing import OpenLoop as OpenLoop
from ._rules.timing import is_timing_rule as is_timing_rule
from ._signals import Signals
from ._trial import AmplitudeWindow, Envelope, Trial, TrialResult
from ._trial import counted as counted

__all__ = [
    "AmplitudeWindow",
    "BlockPlan",
    "Condition",
    "Envelope",
    "Epoch",
    "Fire",
    "Measure",
    "Policy",
    "Protocol",
    "ProtocolBlock",
    "Rest",
    "Rule",
    "Scan",
    "Signals",
    "Site",
    "TaskMarker",
    "Trial",
    "TrialResult",
    "Wait",
    "load_protocol",
    "protocol_names",
]
from ._protocol_files import PROTOCOLS as PROTOCOLS
