"""The page of a virtual trial."""

from onphase.analysis import Analysis, grouped
from onphase.report import BLUE, GREY, Picture, Section, new_figure, plain, shown

CAVEAT = (
    "Everyone here is simulated, and any effect is a hypothesis put in by hand. This tests the "
    "pipeline and the design, not the clinical claim."
)


def trial_sections(result: Analysis, estimate: str) -> list[Section]:
    """How often each effect was found, and each trial's estimate of it."""
    text = (
        "The share of trials that find each effect, with its 95 % interval. With an effect planted "
        "it is the design's power, and with none its rate of false findings."
    )
    pictures = []
    for (test,), effects in grouped(result.tables["effects"], "test").items():
        figure, axes = new_figure(4.4, 2.8)
        for at, effect in enumerate(sorted(effects, key=lambda row: row["estimate"]), 1):
            colour = BLUE if effect["found"] else GREY
            axes.plot([at, at], [effect["low"], effect["high"]], color=colour, linewidth=1)
            axes.plot(at, effect["estimate"], ".", color=colour)
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(title=plain(test), xlabel="Trials, by estimate", ylabel=estimate, xticks=[])
        pictures.append(Picture(figure, f"{test}: each trial's interval, blue if found."))
    return [Section("Power", [CAVEAT, text], shown(result.tables["power"]), pictures)]
