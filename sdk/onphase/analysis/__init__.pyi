from ._bipolar import Derivation as Derivation
from ._bipolar import welch_coherence
from ._classify.method import classify
from ._classify.validation import Classification, validate_classifier
from ._coherence import BANDS_HZ as BANDS_HZ
from ._coherence import coherence
from ._course.method import CourseSettings as CourseSettings
from ._course.method import analyse_course as analyse_course
from ._course.method import course
from ._events.cohort import FEATURES as FEATURES
from ._events.find import find_spectral_events
from ._events.method import spectral_events
from ._evoked.fit import fit_decay as fit_decay
from ._evoked.network import BANDS as BANDS
from ._evoked.network import HUB_SCORE as HUB_SCORE
from ._evoked.network import network
from ._evoked.pac import BIN_CENTRES_DEG as BIN_CENTRES_DEG
from ._evoked.pac import BINS as BINS
from ._evoked.pac import Modulation, modulation_index, pac
from ._evoked.pac import band_pairs as band_pairs
from ._evoked.tep import tep
from ._evoked.wpli import Wpli, graph_measures, wpli
from ._ica_coherence.group_ica import GroupIca, epoch_spectra, group_ica
from ._ica_coherence.measures import COMPONENT_BANDS_HZ as COMPONENT_BANDS_HZ
from ._ica_coherence.method import ica_coherence
from ._inputs import Session
from ._itpc.coherence import EDGE_S as EDGE_S
from ._itpc.method import itpc
from ._itpc.session import ItpcSettings as ItpcSettings
from ._mep.method import mep
from ._mep.sizes import curve_uv as curve_uv
from ._mep.sizes import fit_curve as fit_curve
from ._mep.sizes import typical_size as typical_size
from ._methods import METHODS as METHODS
from ._montage import flat_positions as flat_positions
from ._montage import positions as positions
from ._preferred.method import preferred_phase
from ._result import Analysis
from ._result import Progress as Progress
from ._result import Rows as Rows
from ._result import grouped as grouped
from ._stats import mean_and_error as mean_and_error

__all__ = [
    "Analysis",
    "Classification",
    "GroupIca",
    "Modulation",
    "Session",
    "Wpli",
    "classify",
    "coherence",
    "course",
    "epoch_spectra",
    "find_spectral_events",
    "graph_measures",
    "group_ica",
    "ica_coherence",
    "itpc",
    "mep",
    "modulation_index",
    "network",
    "pac",
    "preferred_phase",
    "spectral_events",
    "tep",
    "validate_classifier",
    "welch_coherence",
    "wpli",
]
from ._mep.group import contrast_title as contrast_title
from ._mep.group import group_contrasts as group_contrasts
from ._mep.group import main_contrasts as main_contrasts
from ._mep.session import MepAnalysisSettings as MepAnalysisSettings
