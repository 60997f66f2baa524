"""Runs in virtual time as a screen would show them."""

import numpy as np

import onphase
from onphase.views import RunView


def viewed(protocol, out, each=None, **options):
    """The view at the end, the records and the run. `each` gets view, record and handle."""
    view, records = RunView(), []
    with onphase.start(protocol, out=out, **{"report": False, **options}) as handle:
        for record in handle.records(eeg=True):
            view.take(record, 0.0)
            records.append(record)
            if each:
                each(view, record, handle)
        view.close(None)
        return view, records, handle.wait()


def single_pulses(person, site, **settings):
    """The protocol and the options of 30 pulses that leave the person's rhythms as they are."""
    block = {"site": site, "trains": 30, "timing": "open-loop", "intensity_pct_mt": 120}
    block |= {"pause_s": 1.2, "pause_jitter_s": 0.3}
    own = {"person.id": person, "person.response.reset": 0, "person.response.entrainment": 0}
    own |= {"person.motor_threshold_pct": 55, **settings}
    options = {"seed": person, "settings": {f"simulation.{key}": own[key] for key in own}}
    return {"calibration": {"duration_s": 2}, "blocks": [block]}, options


def early_response(folder, person, site):
    """What the screen shows after 30 pulses, and the planted swing in its window at that site.

    The planted wave is the difference of two runs without artifacts, with and without a response.
    """
    protocol, options = single_pulses(person, site)
    view, *_ = viewed(protocol, folder / f"{site}-{person}", **options)
    shown = view.scope.topics["evoked"]
    means = []
    for gain in (1, 0):
        changes = {"artifacts.enabled": False}
        changes |= {} if gain else {"person.response.evoked_gain": 0}
        protocol, options = single_pulses(person, site, **changes)
        run = onphase.run(protocol, out=folder / f"{site}-{person}-{gain}", report=False, **options)
        raw = run.to_mne()
        eeg = 1e6 * raw.get_data("eeg")
        at_site = eeg[raw.ch_names.index(site)] - eeg.mean(axis=0)
        lags_s = np.arange(*(np.array(shown["early_ms"]) + np.array([0, 0.5]))) / 1000
        means.append(
            np.mean([np.interp(e.onset + lags_s, raw.times, at_site) for e in run.events], 0)
        )
    return shown, float(np.ptp(means[0] - means[1]))
