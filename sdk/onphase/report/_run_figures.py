"""The figures of a run's report."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator

from onphase._core.arrays import Floats
from onphase.qa import Score, values_of
from onphase.recording import Event
from onphase.report._page import BLUE, GREY, ORANGE, RED, Picture, new_figure, plain, style_axes
from onphase.safety import COIL_OBJECTIONS
from onphase.views import Result


def rose(scores: Sequence[Score]) -> Picture:
    """The phases reached or, where the targets differ, the errors."""
    targets = {event.target_phase_deg or 0.0 for score in scores for event in score.events}
    target = np.radians(targets.pop()) if len(targets) == 1 else None
    figure, axes = new_figure(polar=True)
    edges = np.linspace(-np.pi, np.pi, 25)
    # A real pulse whose phase is forecast is spread over all the values that it may have had.
    tables = [score.possible_errors for score in scores]
    counts = np.sum([np.histogram(rows, edges)[0] / rows.shape[1] for rows in tables], axis=0)
    # The area of a petal, and not its length, shows its count.
    axes.bar(edges[:-1] + (target or 0), np.sqrt(counts), np.pi / 12, align="edge", color=BLUE)
    axes.plot([target or 0] * 2, [0, 1.1 * np.sqrt(counts.max())], color=ORANGE, linewidth=2)
    names = ["on target", "90° late", "180°", "90° early"]
    if target is not None:
        names = ["0° peak", "90° falling", "180° trough", "270° rising"]
    axes.set_xticks(np.radians([0, 90, 180, 270]), [name.replace("° ", "°\n") for name in names])
    axes.tick_params(pad=10)
    axes.set_yticks([])
    what = "Error against each one's own target" if target is None else "Phase reached"
    return Picture(figure, f"{what}; area shows count. The line is the target.")


def error_over_time(scores: Sequence[Score]) -> Picture:
    """Each error against its time in its run."""
    figure, axes = new_figure()
    for score in scores:
        minutes = [(event.onset or 0.0) / 60 for event in score.events]
        axes.plot(minutes, np.degrees(score.errors), ".", color=BLUE, alpha=0.7)
    axes.axhspan(-30, 30, color=GREY, alpha=0.15, linewidth=0)
    axes.set(xlabel="Time (min)", ylabel="Error (°)", ylim=(-180, 180), yticks=range(-180, 181, 90))
    caption = "Error over time. Late is positive, and the band is ±30°."
    if any(score.spread is not None for score in scores):
        caption += " A real pulse is drawn at its likeliest error, so the true ones scatter more."
    return Picture(figure, caption)


def result_chart(result: Result) -> Picture:
    """A threshold's track, or sizes by condition, intensity or phase."""
    points = result.points
    figure, axes = new_figure(min(max(5.5, 0.5 * len(points) * bool(points[0].label)), 9.0))
    caption = "Geometric means with 95 % intervals, without spoilt sweeps."
    if result.kind == "threshold":
        axes.plot([p.x for p in points], [p.y for p in points], color=GREY, linewidth=0.6)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        caption = "The hunt. A filled point had a response."
    elif not result.is_log:
        caption = "Means, without spoilt trials."
    for point in points:
        axes.plot(point.x, point.y, "o", color=BLUE, mfc=BLUE if point.filled else "white")
        if point.low and point.high:
            axes.vlines(point.x, point.low, point.high, color=BLUE)
    if result.curve:
        axes.plot(*result.curve, color=ORANGE)
    if result.estimate:
        axes.axhline(result.estimate[0], color=ORANGE)
        axes.axhspan(*result.estimate[1:], color=ORANGE, alpha=0.15, linewidth=0)
        caption += " The line is the threshold, and the band its 95 % interval."
    if result.kind == "conditions":
        labels = [plain(point.label[:24]) for point in points]
        slant = {"rotation": 30, "ha": "right"} if len("".join(labels)) > 50 else {}
        axes.set_xticks([point.x for point in points], labels, **slant)  # type: ignore[arg-type]
        axes.set_xlim(-0.5, len(points) - 0.5)
    elif result.kind == "phase":
        axes.set_xticks(range(0, 361, 90))
    if result.is_log:
        sizes = [point.y for point in points]
        ends = [end for point in points for end in (point.low, point.high) if end]
        # The interval of three responses can be so wide that it would flatten all else.
        low = max(min([*ends, min(sizes) / 2]) / 1.2, min(sizes) / 10)
        high = min(max([*ends, max(sizes) * 2]) * 1.2, max(sizes) * 10)
        axes.set(yscale="log", ylim=(low, high))
        steps = (1, 2, 5) if high / low < 1000 else (1,)
        axes.yaxis.set(major_locator=LogLocator(subs=steps), major_formatter="{x:g}")
        axes.minorticks_off()
    axes.set(xlabel=result.x_label, ylabel=result.y_label)
    return Picture(figure, caption)


def coil_offsets(events: Sequence[Event], limit_mm: float) -> Picture:
    """The coil's offset at each pulse that has one, and a mark for each that it cancelled."""
    figure, axes = new_figure(width=9.0, height=2.4)
    known = [event for event in events if event.values.get("coil_offset_mm") is not None]
    minutes = [(event.onset or 0.0) / 60 for event in known]
    offsets_mm = np.array([event.values["coil_offset_mm"] for event in known])
    axes.plot(minutes, offsets_mm, ".", color=BLUE)
    cancelled = [(event.scheduled_onset or 0.0) / 60 for event in cancelled_by_navigator(events)]
    axes.plot(cancelled, [limit_mm] * len(cancelled), "x", color=RED)
    axes.axhline(limit_mm, color=ORANGE, linewidth=1)
    # A pulse within the interlock's reaction time can lie beyond the limit.
    top_mm = 1.15 * offsets_mm.max(initial=limit_mm)
    axes.set(xlabel="Time (min)", ylabel="Offset (mm)", ylim=(0, top_mm))
    caption = "The coil's distance from its target at each pulse. The line is the limit."
    if cancelled:
        caption += " A cross is a pulse that the navigator cancelled."
    return Picture(figure, caption)


def cancelled_by_navigator(events: Sequence[Event]) -> list[Event]:
    """The pulses that were cancelled because the coil was off target or not tracked."""
    return [
        event
        for event in events
        if event.outcome == "cancelled" and event.reason in COIL_OBJECTIONS
    ]


def confounds(conditions: Mapping[str, Sequence[Event]]) -> list[Picture]:
    """Each condition's waits and amplitudes: every trial as a dot, and the median as a line."""
    pictures = []
    for column, label, caption in (
        ("wait_s", "Wait (s)", "A longer wait is a longer interval since the last pulse."),
        ("amplitude_uv", "Rhythm (µV)", "The rhythm's amplitude at each trigger."),
    ):
        groups = {name: values_of(events, column) for name, events in conditions.items()}
        if not any(groups.values()):
            continue
        figure, axes = new_figure(height=min(1.0 + 0.45 * len(groups), 12))
        for row, values in enumerate(groups.values()):
            spread = np.linspace(-0.25, 0.25, len(values))
            axes.plot(values, row + spread, ".", color=BLUE, alpha=0.5, markersize=4)
            if values:
                axes.vlines(np.median(values), row - 0.38, row + 0.38, color=ORANGE, zorder=3)
        axes.set_yticks(range(len(groups)), [plain(name[:24]) for name in groups])
        axes.set(xlabel=label, xlim=(0, None), ylim=(len(groups) - 0.5, -0.5))
        pictures.append(Picture(figure, f"{caption} Lines are medians."))
    return pictures


def budget_bars(budget: Mapping[str, Mapping[str, float]]) -> Picture:
    """The root mean square of each part of the error."""
    figure, axes = new_figure(height=1.7)
    names = [name.replace("_", " ") for name in budget]
    bars = axes.barh(names, [part["rms_deg"] for part in budget.values()], color=BLUE)
    axes.bar_label(bars, fmt="%.1f°", padding=3, fontsize=9)
    axes.invert_yaxis()
    axes.set(xlabel="RMS error (°)", xmargin=0.15)
    return Picture(figure, "Where the error comes from.")


def latency_histograms(series: Mapping[str, Floats], caption: str) -> Picture | None:
    """A histogram, in milliseconds, of each series that is not empty."""
    filled = {name: 1e3 * seconds for name, seconds in series.items() if len(seconds)}
    if not filled:
        return None
    figure, first = new_figure(2.25 * len(filled), 2.0)
    first.remove()
    for at, (name, milliseconds) in enumerate(filled.items(), 1):
        axes = figure.add_subplot(1, len(filled), at)
        span = (milliseconds.min() - 0.05, milliseconds.max() + 0.05)
        axes.hist(milliseconds, 24, range=span, color=BLUE)
        axes.set_xlabel(f"{name} (ms)", fontsize=9)
        style_axes(axes)
    return Picture(figure, caption)
