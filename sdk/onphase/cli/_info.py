"""`onphase info`."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from onphase.cli._common import JsonFlag, console, print_json

_SHOWN_LABELS = 8


def command(
    path: Annotated[
        Path, typer.Argument(metavar="FILE|RUN", help="An EEG or EMG file, or a run folder.")
    ],
    as_json: JsonFlag = False,
) -> None:
    """Describe an EEG or EMG file, or a run."""
    from onphase import open_recording, open_run
    from onphase.cli._summary import print_pairs, print_summary

    run = open_run(path) if (path / "session.xdf").is_file() else None
    recording = run.recording() if run else open_recording(path, emg_alone=True)
    labels = Counter(marker.label for marker in recording.markers)
    if as_json:
        described = {
            "path": str(recording.path),
            "channels": recording.channels,
            "kinds": recording.kinds,
            "bad_channels": recording.bad_channels,
            "sfreq": recording.sfreq,
            "n_samples": recording.n_samples,
            "duration_s": recording.duration_s,
            "n_markers": len(recording.markers),
            "marker_counts": labels,
            "notes": recording.notes,
        }
        print_json(described | ({"summary": run.summary} if run else {}))
        return
    if run:
        print_summary(run, as_json=False)
    console().print(str(recording.path), style="bold", soft_wrap=True)
    by_kind: dict[str, list[str]] = {}
    for name, kind in zip(recording.channels, recording.kinds, strict=True):
        by_kind.setdefault(kind, []).append(name)
    common = [f"{count} × {label[:40]!r}" for label, count in labels.most_common(_SHOWN_LABELS)]
    if len(labels) > len(common):
        common.append("…")
    second = []
    if run and (emg := run.emg()):
        second.append(("Second amplifier", f"{', '.join(emg[0].channels)} at {emg[0].sfreq:g} Hz"))
    print_pairs(
        [
            ("Rate", f"{recording.sfreq:g} Hz"),
            ("Length", f"{recording.n_samples} samples, {recording.duration_s:.1f} s"),
            *((f"{len(names)} {kind}", ", ".join(names)) for kind, names in by_kind.items()),
            (f"{labels.total()} markers", ", ".join(common)),
            *second,
            *(("Note", note) for note in recording.notes),
        ]
    )
