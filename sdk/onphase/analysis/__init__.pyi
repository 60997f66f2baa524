from ._classify.method import classify
from ._classify.validation import Classification, validate_classifier
from ._coherence import coherence, welch_coherence
from ._course.method import course
from ._events.find import find_spectral_events
from ._events.method import spectral_events
from ._evoked.network import Wpli, graph_measures, network, wpli
from ._evoked.pac import Modulation, modulation_index, pac
from ._evoked.tep import tep
from ._ica_coherence.group_ica import GroupIca, epoch_spectra, group_ica
from ._ica_coherence.method import ica_coherence
from ._inputs import Session
from ._itpc.method import itpc
from ._preferred.method import preferred_phase
from ._result import Analysis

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
