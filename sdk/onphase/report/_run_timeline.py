"""A run over time: what the rhythm did, why fire was held, and what was done."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from onphase._core.arrays import Floats
from onphase.phase import reference_analytic
from onphase.qa import TargetSignal, is_blinded, session_of
from onphase.recording import Log, Run, entries, holds_of
from onphase.report._page import BLUE, GREY, ORANGE, RED, Picture, Section, plain, style_axes

_MOST_REASONS = 8
_MOST_VALUES = 4
_MOST_ACTIONS = 40
_MOST_POINTS = 900
_PIECE_S = 60.0
_MARGIN_S = 2.0
_AROUND_PULSE_S = 0.6


def timeline_section(run: Run) -> Section:
    """The figure, the operator's actions in words, and how long each reason held fire."""
    log = Log(entries.parse_entries(run.log()))
    duration_s = run.summary["duration_s"]
    holds = holds_of(log, duration_s)
    held_s: Counter[str] = Counter()
    for hold in holds:
        held_s[hold.reason] += hold.duration  # type: ignore[assignment]
    rows = [
        {
            "Fire was held for": reason,
            "In all (s)": round(total_s, 1),
            "Longest (s)": round(longest.duration, 1),
            "Which began at (s)": round(longest.onset, 1),
        }
        for reason, total_s in held_s.most_common(_MOST_REASONS)
        for longest in [max((h for h in holds if h.reason == reason), key=lambda h: h.duration)]
    ]
    actions = _actions(log)
    text = [f"{n}. At {at_s:.1f} s: {words}" for n, (at_s, words) in enumerate(actions, 1)]
    if len(text) > _MOST_ACTIONS:
        text[_MOST_ACTIONS:] = [f"The log has {len(text) - _MOST_ACTIONS} more."]
    reasons = [str(row["Fire was held for"]) for row in rows]
    picture = _figure(run, log, holds, reasons, [at_s for at_s, _ in actions])
    return Section("Timeline", text, rows, [picture], pictures_first=True)


def _actions(log: Log) -> list[tuple[float, str]]:
    actions = []
    for each in log.of(entries.Command):
        given = each.arguments
        words = {"Pause": "Pause.", "Resume": "Resume.", "Stop": given.get("reason")}.get(
            each.command
        )
        if each.command == "SetIntensity":
            level = given["pct_mt"]
            words = "The cap is lifted." if level is None else f"At most {level:g} % MT."
        elif each.command == "AddNote":
            words = f"A note by the {given.get('author', 'operator')}: {given['text']}"
        if words:
            actions.append(
                (each.onset, f"{words} Refused: {each.refusal}" if each.refusal else words)
            )
    return actions


def _figure(
    run: Run, log: Log, holds: Sequence[entries.Hold], reasons: Sequence[str], acts_s: list[float]
) -> Picture:
    # What a rule logs may be the phase that it aims at.
    logged = [] if is_blinded(run) else log.of(entries.RuleValues)
    names = list(dict.fromkeys(name for each in logged for name in each.values))[:_MOST_VALUES]
    has_rhythm = bool(run.summary["calibration"] or logged)
    outputs = {each.intensity_pct for each in run.events if each.delivered} - {None}
    lanes = len(reasons) + bool(acts_s) + len(_triggers(run))
    heights = [1.1] if has_rhythm else []
    heights += [0.25 + 0.24 * lanes] + [0.8] * (len(names) + (len(outputs) > 1))
    figure = Figure(figsize=(9.2, 0.5 + sum(heights)), layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    each_panel = iter(panels)
    caption = "The run over time."
    if has_rhythm:
        axes = next(each_panel)
        times_s, amplitudes_uv = _amplitude(run)
        axes.plot(times_s, amplitudes_uv, color=BLUE, linewidth=0.7)
        known = amplitudes_uv[np.isfinite(amplitudes_uv)]
        axes.set_ylim(0, 2 * np.percentile(known, 95) + 1e-6 if len(known) else 1)
        _name(axes, "Rhythm (µV)")
        caption += " The rhythm's amplitude is found in hindsight, and left out around pulses."
    _draw_lanes(next(each_panel), run, holds, reasons, acts_s)
    if len(outputs) > 1:
        axes = next(each_panel)
        given = [each for each in run.events if each.delivered and each.intensity_pct]
        axes.plot(
            [e.onset for e in given], [e.intensity_pct for e in given], ".", color=ORANGE, ms=3
        )
        axes.margins(y=0.15)
        _name(axes, "Output (%)")
    for name, axes in zip(names, each_panel, strict=True):
        own = [(each.onset, each.values[name]) for each in logged if name in each.values]
        axes.plot(*np.array(own, float).T, ".", color=BLUE, markersize=2)
        _name(axes, plain(name[:24]))
    for axes in panels:
        style_axes(axes)
    panels[-1].set(xlabel="Time (s)", xlim=(0, max(run.summary["duration_s"], 1)))
    return Picture(figure, caption)


def _name(axes: Axes, label: str) -> None:
    axes.set_ylabel(label, rotation=0, ha="right", va="center", fontsize=8)


def _triggers(run: Run) -> dict[tuple[str, str], list[float]]:
    """The onsets of each kind of trigger, by its name and its colour."""
    kinds = {"pulse": ("pulses", ORANGE), "sham": ("sham pulses", BLUE), "dry": ("dry", GREY)}
    lanes: dict[tuple[str, str], list[float]] = {}
    stopped = set()
    for event in run.events:
        if event.onset is None or event.train in stopped:
            continue
        if event.outcome == "cancelled":  # The rest of its train was never due.
            stopped.add(event.train)
        lane = kinds[event.trial_type] if event.delivered else (str(event.outcome), RED)
        lanes.setdefault(lane, []).append(event.onset)
    return lanes


def _draw_lanes(
    axes: Axes, run: Run, holds: Sequence[entries.Hold], reasons: Sequence[str], acts_s: list[float]
) -> None:
    labels: list[str] = []
    for (name, colour), onsets_s in _triggers(run).items():
        axes.vlines(onsets_s, len(labels) - 0.35, len(labels) + 0.35, color=colour, linewidth=0.8)
        labels.append(name)
    for reason in reasons:
        own = [(each.onset, each.duration) for each in holds if each.reason == reason]
        axes.broken_barh(own, (len(labels) - 0.3, 0.6), color=GREY, linewidth=0.3)
        labels.append(plain(reason[:32]))
    if acts_s:
        for number, at_s in enumerate(acts_s[:_MOST_ACTIONS], 1):
            axes.axvline(at_s, color=GREY, linewidth=0.5, linestyle=":")
            axes.text(at_s, len(labels), str(number), ha="center", va="center", fontsize=8)
        labels.append("operator")
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(max(len(labels), 1) - 0.5, -0.5)


def _amplitude(run: Run) -> tuple[Floats, Floats]:
    """Means over even steps, read a minute at a time."""
    target = TargetSignal(session_of(run))
    duration_s = run.summary["duration_s"]
    step_s = max(0.1, duration_s / _MOST_POINTS)
    sums, counts = np.zeros((2, int(duration_s / step_s) + 2))
    real = (each for each in run.events if each.trial_type != "dry" and each.outcome.sent)
    pulses_s = np.array([-np.inf, *sorted(e.onset for e in real if e.onset is not None), np.inf])
    for from_s in np.arange(0, duration_s - _MARGIN_S, _PIECE_S).tolist():
        eeg, first_s, sfreq = target.channels(
            max(0, from_s - _MARGIN_S), from_s + _PIECE_S + _MARGIN_S
        )
        signal = np.nan_to_num(target.hindsight.target(eeg))
        times_s = first_s + np.arange(len(signal)) / sfreq
        after = np.searchsorted(pulses_s, times_s)
        away_s = np.minimum(pulses_s[after] - times_s, times_s - pulses_s[after - 1])
        is_clean = away_s > _AROUND_PULSE_S / 2
        if not is_clean.any():
            continue
        bridged = np.interp(times_s, times_s[is_clean], signal[is_clean])
        amplitude = np.abs(reference_analytic(bridged, sfreq, target.band_hz))
        used = (away_s > _AROUND_PULSE_S) & (times_s >= from_s) & (times_s < from_s + _PIECE_S)
        steps = np.minimum(times_s[used] // step_s, len(sums) - 1).astype(int)
        np.add.at(sums, steps, amplitude[used])
        np.add.at(counts, steps, 1)
    return (np.arange(len(sums)) + 0.5) * step_s, sums / np.where(counts, counts, np.nan)
