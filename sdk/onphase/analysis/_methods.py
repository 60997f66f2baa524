"""The methods of `onphase analyze`.

The method `a-b` is the function `onphase.analysis.a_b`, made with the decorator of `_opening.py`.
Its page is `sections(result)` in `onphase.report._analysis.a_b`.
"""

METHODS = {
    "itpc": "Phase coherence across trains, after their last pulse",
    "course": "How that coherence changes over days, and between groups",
    "preferred-phase": "The phase at which a pulse has its greatest effect",
    "spectral-events": "Transient bursts of power in resting EEG",
    "tep": "The potential that a single pulse evokes, active against sham",
    "mep": "Motor responses by condition, intensity and phase",
    "network": "Lagged coupling after a pulse (wPLI), its graph and its hubs",
    "pac": "Phase-amplitude coupling after a pulse",
    "ica-coherence": "Components that a cohort shares at rest, and their phase coherence",
    "coherence": "Resting coherence in a bipolar montage",
    "classify": "Whether that coherence tells two groups apart",
}
