"""The options that name a target signal and its band, for the commands that read EEG files."""

from typing import Annotated, Any

import typer

from onphase._core.errors import UsageError

ChannelsOption = Annotated[
    str | None, typer.Option(metavar="A,B", help="The target signal is their mean.")
]
WeightsOption = Annotated[
    str | None,
    typer.Option(metavar="NAME|FILE", help="frontal, occipital, c3-hjorth, c4-hjorth or a file."),
]
ReferenceOption = Annotated[
    str | None,
    typer.Option(metavar="NAME|none", help="The target signal's reference.  [default: auto]"),
]
BandOption = Annotated[
    str | None,
    typer.Option(
        metavar="NAME|LOW,HIGH", help="theta, alpha, mu, beta, or edges in Hz.  [default: alpha]"
    ),
]


def targeting_table(
    channels: str | None, weights: str | None, reference: str | None, band: str | None
) -> dict[str, Any]:
    """The keys of `[targeting]` that these options give."""
    table: dict[str, Any] = {"channels": channels, "weights": weights, "reference": reference}
    is_edges = band is not None and band[:1].isdigit()
    table["band_hz"] = numbers(band.replace("-", ","), "--band") if band and is_edges else band
    return {key: value for key, value in table.items() if value is not None}


def numbers(text: str, option: str) -> list[float]:
    """The numbers in an option's value."""
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise UsageError(f"{option} takes numbers with commas between, not '{text}'.") from None
