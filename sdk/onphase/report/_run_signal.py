"""What a run's report shows of the EEG itself: the rest, and the moments before the pulses."""

import math
from collections.abc import Container, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

from onphase._core.errors import InputError
from onphase.phase import Calibrator, RestSurvey, Targeting
from onphase.qa import Session, TargetSignal, is_blinded, read_slowly, rest_s, session_of, timing_of
from onphase.recording import Event, Run
from onphase.report._page import BLUE, GREY, ORANGE, Picture, Section, new_figure, plain, style_axes

_MAX_EPOCHS = 150
_MAX_PANELS = 24
_COLUMNS = 4
_CYCLES_SHOWN = 4
_LEAST_REST_S = 4.0
_LONGEST_SURVEY_S = 300.0


def eeg_before_pulses(run: Run) -> Picture | None:
    """The target signal's mean before first pulses, in a panel for each condition and target.

    It needs no EEG after the pulse, so it is evidence for real pulses too. It would tell a blinded
    run's arm at a glance.
    """
    if is_blinded(run):
        return None
    unsync = {event.train for event in run.events if timing_of(run, event) == "unsync"}
    return mean_before_pulses(session_of(run), unsync)


def mean_before_pulses(session: Session, unsync: Container[int] = ()) -> Picture | None:
    """That figure for any session. The trains in `unsync` each had a target of their own."""
    groups = _groups(session.events, unsync)
    if not groups:
        return None
    target = TargetSignal(session)
    span_s = _CYCLES_SHOWN / float(np.mean(target.band_hz))
    # The artifact shows earlier than the pulse by the filter's delay, which the onsets allow for.
    gap_s = abs(session.marker_s) + 1.5 / target.recording.sfreq
    shown = dict(list(groups.items())[:_MAX_PANELS])
    columns = min(len(groups), _COLUMNS)
    rows = math.ceil(len(shown) / columns)
    figure = Figure(figsize=(max(4.4, 2.25 * columns), 0.7 + 1.7 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes in panels[len(shown) :]:
        axes.remove()
    for axes, (title, events) in zip(panels, shown.items(), strict=False):
        is_dry = events[0].trial_type == "dry"
        times_s = np.linspace(-span_s, span_s / 2 if is_dry else -gap_s - 0.002, 300)
        step = math.ceil(len(events) / _MAX_EPOCHS)
        onsets = [event.onset or 0.0 for event in events[::step]]
        epochs = signal.detrend([target.at(onset + times_s) for onset in onsets])
        mean = epochs.mean(axis=0)
        error = 2 * epochs.std(axis=0) / np.sqrt(len(epochs))
        axes.fill_between(1e3 * times_s, mean - error, mean + error, color=BLUE, alpha=0.2, lw=0)
        axes.plot(1e3 * times_s, mean, color=BLUE)
        axes.axvline(0, color=ORANGE)
        axes.set_title(plain(f"{title} (n = {len(epochs)})"), fontsize=9)
        style_axes(axes)
    figure.supxlabel("Time from the pulse (ms)", fontsize=10)
    figure.supylabel("µV", fontsize=10)
    caption = (
        "The mean target signal, not band-passed, ± 2 standard errors. For real pulses it ends "
        "where the artifact begins. Aimed at 0° it should rise to a peak, and at 180° fall to a "
        "trough. It cannot show a wrong latency that the markers do not."
    )
    if len(groups) > len(shown):
        caption += f" {len(groups) - len(shown)} more are not shown."
    return Picture(figure, caption)


def _groups(given: Sequence[Event], unsync: Container[int]) -> dict[str, list[Event]]:
    """First pulses by what they aimed at. A mean over two targets would cancel them both."""
    groups: dict[tuple[str, float, str], list[Event]] = {}
    for event in given:
        is_first = event.pulse == 1 and event.delivered and event.onset is not None
        if not is_first or (event.target_phase_deg is None and event.condition is None):
            continue
        if event.target_phase_deg is None or event.train in unsync:
            order = math.inf
            aim = "any phase"
        else:
            order = event.target_phase_deg % 360
            aim = f"{event.target_phase_deg:.0f}°"
        kind = "" if event.trial_type == "pulse" else f", {event.trial_type}"
        title = f"{event.condition[:16]}: " if event.condition else ""
        groups.setdefault((event.condition or "", order, title + aim + kind), []).append(event)
    merged: dict[str, list[Event]] = {}
    for (_, _, title), events in sorted(groups.items(), key=lambda group: group[0]):
        merged.setdefault(title, []).extend(events)
    return merged


def signal_sections(run: Run) -> list[Section]:
    """The rhythm, the spectrum and any fitted filter; without pulses, each channel too."""
    found = run.summary["calibration"] or {}
    pictures = [each for each in (_spectrum(run), _pattern(found.get("spatial_filter"))) if each]
    text = [_about_the_rhythm(found)] if found else []
    if run.events:
        return [Section("Signal", text, pictures=pictures)] if text or pictures else []
    try:
        rest = _survey(run)
    except InputError as error:
        return [Section("Signal", [*text, f"The channels were not judged. {error}"], (), pictures)]
    heights_db = {name: each.height_db for name, each in rest.channel_rhythms.items()}
    pictures += _scalp(heights_db, "dB", "The highest peak in the band, over the 1/f background.")
    return [
        Section("Signal", text, pictures=pictures),
        Section("Channels", rest.warnings() or ["All are good."], _channel_rows(rest)),
    ]


def _about_the_rhythm(found: dict[str, Any]) -> str:
    height = f"{found['peak_height_db']:.1f} dB over the 1/f background"
    sentences = [
        f"The rhythm is at {found['iaf_hz']:.2f} Hz, {height}."
        if found["rhythm_found"]
        else f"No rhythm stood over the noise: the highest point, {height}, could be chance.",
        f"{found['usable_s']:.0f} s of the rest's {found['duration_s']:.0f} s were usable.",
    ]
    if found.get("blinks_per_min") is not None:
        sentences.append(f"The eyes blinked or moved {found['blinks_per_min']:.0f} times a minute.")
    return " ".join(sentences)


def _spectrum(run: Run) -> Picture | None:
    if rest_s(run) < _LEAST_REST_S:
        return None
    target = TargetSignal(session_of(run))
    eeg, _, sfreq = target.channels(0, rest_s(run))
    frequencies, power = signal.welch(
        target.hindsight.target(eeg), sfreq, nperseg=round(2 * sfreq), detrend="linear"
    )
    shown = (frequencies >= min(1, target.band_hz[0])) & (frequencies <= 45)
    figure, axes = new_figure()
    axes.plot(frequencies[shown], 10 * np.log10(power[shown] + 1e-12), color=BLUE)
    axes.axvspan(*target.band_hz, color=GREY, alpha=0.15, linewidth=0)
    if (run.summary["calibration"] or {}).get("rhythm_found"):
        axes.axvline(run.summary["calibration"]["iaf_hz"], color=ORANGE)
    axes.set(xlabel="Frequency (Hz)", ylabel="Power (dB µV²/Hz)")
    return Picture(figure, "The target signal at rest, with its band and the frequency found.")


def _pattern(fitted: dict[str, Any] | None) -> Picture | None:
    if not fitted or not fitted["used"]:
        return None
    caption = (
        f"Where the fitted spatial filter's rhythm shows on the scalp. It raised the peak from "
        f"{fitted['height_before_db']:.1f} to {fitted['height_after_db']:.1f} dB, on EEG that it "
        f"was not fitted to, and correlates {fitted['correlation']:.2f} with the signal asked for."
    )
    return next(iter(_scalp(fitted["pattern"], "µV for 1 µV of the target", caption)), None)


def _scalp(values: dict[str, float], unit: str, caption: str) -> list[Picture]:
    """A scalp map, unless too few of the channels have a known place."""
    from onphase.report._analysis.scalp import draw_map  # MNE is slow to import.

    figure, axes = new_figure(3.8, 3.0)
    image = draw_map(axes, list(values), list(values.values())) if values else None
    if image is None:
        return []
    figure.colorbar(image, ax=axes, shrink=0.8, label=unit)
    return [Picture(figure, caption)]


def _survey(run: Run) -> RestSurvey:
    recording = run.recording()
    target = run.summary["target"]
    targeting = Targeting(weights=target["weights"], reference="none", band_hz=target["band_hz"])
    rate_hz = recording.sfreq if recording.sfreq <= 1000 else 500
    columns = range(len(recording.channels))
    calibrator = None
    for from_s in np.arange(0, min(recording.duration_s, _LONGEST_SURVEY_S), 10).tolist() or [0]:
        eeg, _, sfreq = read_slowly(recording, columns, from_s, from_s + 10, rate_hz)
        calibrator = calibrator or Calibrator(targeting, recording.channels, sfreq)
        calibrator.push(eeg.astype(np.float32))
    assert calibrator is not None
    return calibrator._survey()


def _channel_rows(rest: RestSurvey) -> list[dict[str, Any]]:
    hum_uv = rest.hum_uv()
    states = rest.channel_states()
    rows = []
    for at in rest.montage.eeg:
        name = rest.montage.channels[at]
        rhythm = rest.channel_rhythms.get(name)
        has_peak = rhythm is not None and rhythm.present
        rows.append(
            {
                "Channel": name,
                "State": states[name],
                "Swing in 0.5 s (µV)": round(float(rest.norms.swing[at])),
                **({"Hum (µV)": round(hum_uv[at])} if hum_uv else {}),
                "Peak (Hz)": round(rhythm.frequency_hz, 1) if rhythm and has_peak else None,
                "Over 1/f (dB)": round(rhythm.height_db, 1) if rhythm and has_peak else None,
            }
        )
    return rows
