from . import entries as entries
from ._conditions import CONDITION as CONDITION
from ._conditions import TARGET as TARGET
from ._conditions import condition_markers as condition_markers
from ._conditions import own_label as own_label
from ._described import TABLE_HINT as TABLE_HINT
from ._described import DescribedRecording as DescribedRecording
from ._earlier_pulses import EARLIER_PULSE as EARLIER_PULSE
from ._earlier_pulses import artifacts_in as artifacts_in
from ._earlier_pulses import earlier_pulses_s as earlier_pulses_s
from ._events import AIMED as AIMED
from ._events import Event
from ._export import export
from ._export_bids import bids_label as bids_label
from ._fold import Log as Log
from ._fold import Tally as Tally
from ._fold import event_of as event_of
from ._fold import trial_key as trial_key
from ._folders import companions as companions
from ._folders import find_recordings as find_recordings
from ._folders import find_runs as find_runs
from ._holds import holds_of as holds_of
from ._holds import write_holds as write_holds
from ._open import from_mne as from_mne
from ._open import open_recording
from ._recorder import EEG_STREAM as EEG_STREAM
from ._recorder import LOG_STREAM as LOG_STREAM
from ._recorder import SESSION_FILE as SESSION_FILE
from ._recorder import Record as Record
from ._recorder import Recorder as Recorder
from ._recorder import RecordingError as RecordingError
from ._recording import VOLTAGE_KINDS, Annotation, Recording
from ._recording import LoadedRecording as LoadedRecording
from ._repair import note_zeros as note_zeros
from ._repair import require_no_writer as require_no_writer
from ._repair import restore as restore
from ._repair import resume_restoring as resume_restoring
from ._repair import salvage_log as salvage_log
from ._run import CALIBRATION_FILE as CALIBRATION_FILE
from ._run import SUMMARY_FILE as SUMMARY_FILE
from ._run import TRUTH_FILE as TRUTH_FILE
from ._run import DamagedRunError as DamagedRunError
from ._run import Run, open_run
from ._run import create_folder as create_folder
from ._run import read_tables as read_tables
from ._run import replace_text as replace_text
from ._run import require_space as require_space
from ._run import require_unused as require_unused
from ._run import write_run as write_run
from ._run import write_summary as write_summary
from ._sink import sync_to_disk as sync_to_disk
from ._summary import RAN_TO_END as RAN_TO_END
from ._summary import RunHead as RunHead
from ._summary import StoredProtocol as StoredProtocol
from ._tables import Row as Row
from ._tables import read_table as read_table
from ._tables import write_table as write_table
from ._to_mne import standard_places as standard_places
from ._to_mne import standard_positions as standard_positions
from ._truth import copy_truth as copy_truth
from ._xdf import MAGIC as MAGIC
from ._xdf import Tag as Tag
from ._xdf import walk as walk
from ._xdf_streams import index_xdf as index_xdf

__all__ = [
    "VOLTAGE_KINDS",
    "Annotation",
    "Event",
    "Recording",
    "Run",
    "export",
    "open_recording",
    "open_run",
]
