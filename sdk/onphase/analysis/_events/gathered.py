"""What is kept of each rest and channel for the tests and the figures, once its power is gone."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from onphase._core.arrays import Floats
from onphase.analysis._cohort import cells, electrode
from onphase.analysis._result import Rows
from onphase.analysis._stats import mean_and_error


class Gathered:
    """Spectra, the features that may be compared, and one channel in detail."""

    def __init__(self, frequencies_hz: Floats, bands: Mapping[str, Any]) -> None:
        self.frequencies_hz = frequencies_hz
        self.bands = list(bands)
        self.comparable: Rows = []
        self.channel: str | None = None
        """The channel that is shown in detail: the first that has an event."""
        self.mean_fom: Floats | None = None
        """Its power in the first rest, (frequencies, samples), as the mean over epochs."""
        self.example: tuple[Floats, Rows] | None = None
        """That rest's busiest epoch, and its events."""
        self.events: list[tuple[int, Rows]] = []
        """Each rest's number of epochs and its events, at that channel."""
        self._spectra: dict[tuple[str | None, str], dict[str, list[Floats]]] = {}

    def add(
        self, labels: Mapping[str, Any], channel: str, power: Floats, medians: Floats, events: Rows
    ) -> None:
        """Take in one channel of one rest. `power` is (frequencies, epochs, samples)."""
        condition = labels["condition"] and labels["condition"].casefold()
        people = self._spectra.setdefault((condition, electrode(channel)), {})
        people.setdefault(labels["person"] or labels["session"], []).append(power.mean(axis=(1, 2)))
        if self.channel is None and events:
            self.channel = electrode(channel)
            epoch = Counter(row["epoch"] for row in events).most_common(1)[0][0]
            marks = [row for row in events if row["epoch"] == epoch]
            self.example = power[:, epoch] / medians[:, None], marks
            self.mean_fom = power.mean(axis=1) / medians[:, None]
        if electrode(channel) == self.channel:
            self.events.append((power.shape[1], events))

    def spectra(self) -> Rows:
        """Each condition's and channel's mean spectrum, with its standard error over people."""
        by_frequency = [{"frequency_hz": each} for each in self.frequencies_hz.tolist()]
        rows = []
        for (condition, channel), people in self._spectra.items():
            mean, error = mean_and_error(np.array([np.mean(own, 0) for own in people.values()]))
            where = {"condition": condition, "channel": channel, "people": len(people)}
            rows += cells([[where], by_frequency], power_uv2=mean[None], se_uv2=error[None])
        return rows
