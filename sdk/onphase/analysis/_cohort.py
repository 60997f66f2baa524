"""What analyses across channels need of a cohort: shared electrodes, and people's labels."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator

from onphase._core.arrays import Floats
from onphase._core.channels import are_pin_names, channel_key, require_channel
from onphase._core.errors import InputError, UsageError
from onphase._core.settings import Names, suggest
from onphase.analysis._inputs import Session, naming_session
from onphase.analysis._montage import positions
from onphase.analysis._surrogates import SurrogateTest, against_surrogates, sign_flips
from onphase.recording import TABLE_HINT, Recording

_EARS = ("A1", "A2")  # mostly the reference, or the difference between two


def _two_labels(labels: tuple[str, ...]) -> tuple[str, ...]:
    folded = tuple(label.casefold() for label in labels)
    if len(folded) != 2 or folded[0] == folded[1]:
        raise ValueError("give two different labels, such as active,sham")
    return folded


Pair = Annotated[Names, AfterValidator(_two_labels)]


def electrode(name: str) -> str:
    """One spelling for all the ways in which files name an electrode."""
    return channel_key(name).upper().replace("Z", "z").replace("FP", "Fp").replace("H", "h")


def shared_electrodes(
    sessions: Sequence[Session], notes: list[str], *, with_bad: bool = False
) -> tuple[str, ...]:
    """The EEG channels that have a known place and that every session has.

    Those marked as bad count only `with_bad`, for a method that puts splines in their place.
    """
    each: list[list[str]] = []
    for session in sessions:
        with naming_session(session):
            recording = session.recording()
            require_places(recording)
            every_eeg = [at for at, kind in enumerate(recording.kinds) if kind == "eeg"]
            picks = every_eeg if with_bad else recording.eeg_indices
            each.append([electrode(recording.channels[at]) for at in picks])
    every = list(dict.fromkeys(name for names in each for name in names))
    placed = [name for name in every if np.isfinite(positions([name])).all() and name not in _EARS]
    shared = tuple(name for name in placed if all(name in names for names in each))
    if unknown := [name for name in every if name not in placed]:
        notes.append(f"Left out, as they are not 10-5 scalp sites: {', '.join(unknown)}.")
    if lacking := [name for name in placed if name not in shared]:
        notes.append(f"Left out, as some recordings lack them: {', '.join(lacking)}.")
    if len(shared) < 4:
        raise InputError(
            f"The recordings share {len(shared)} electrodes of the 10-5 system, and this needs 4.",
            f"Their EEG channels: {', '.join(every[:20]) or 'none'}.",
        )
    return shared


def require_places(recording: Recording) -> None:
    """Refuse channels that are named after pins, whose names only look like electrodes'."""
    if are_pin_names(recording.channels):
        raise InputError(
            "Its channels are named by their pins (A1, B1 and so on), so C3 is not that electrode.",
            f"{TABLE_HINT} each its new_name.",
        )


def require_electrode(name: str, channels: Sequence[str]) -> int:
    """The position of an electrode. One that a file lacks is often its reference."""
    try:
        return require_channel(name, channels)
    except InputError as error:
        remedy = f"Was it the recording's reference? {TABLE_HINT} it the type reference."
        raise InputError(error.message, f"{error.hint} {remedy}") from error


def require_sound(recording: Recording, name: str) -> int:
    """The position of a channel among the EEG channels that are not marked as bad."""
    at = require_channel(name, recording.channels)
    if at not in recording.eeg_indices:
        why = "marked as bad" if recording.kinds[at] == "eeg" else f"{recording.kinds[at]}, not EEG"
        raise InputError(f"The channel '{name}' is {why}.", f"{TABLE_HINT} its type and status.")
    return recording.eeg_indices.index(at)


def known_channels(recording: Recording, channels: Sequence[str]) -> dict[int, str]:
    """What a recording settles about some of these channels: the reason to remove each, or none.

    The electrode that the others were recorded against is rightly flat, and is kept.
    """
    names = [recording.channels[at] for at in pick(recording, channels)]
    known = {at: "" for at, name in enumerate(names) if name == recording._reference}
    return known | {
        at: "marked as bad" for at, name in enumerate(names) if name in recording.bad_channels
    }


def pick(recording: Recording, channels: Iterable[str]) -> list[int]:
    """Where these channels are in a recording."""
    return [require_channel(name, recording.channels) for name in channels]


def procedure(paper: bool) -> str:
    """A sentence that says whether the paper's procedure or the default one was used."""
    return "The paper's procedure was used." if paper else "The default procedure was used."


def person_of(session: Session) -> str:
    """The session's person. A session without one counts as a person of its own."""
    return session.person or session.name


def cleaning_name(sessions: Sequence[Session]) -> str:
    """What the table of cleaning calls one person's sessions that are cleaned together."""
    first = sessions[0]
    return first.name if first._is_person_from_run and len(sessions) == 1 else person_of(first)


def paired(
    values: Iterable[tuple[str, str, Floats]], compare: Sequence[str]
) -> tuple[list[str], Floats, Floats]:
    """From (person, condition, value): those who have both conditions, and their means in each."""
    found: dict[str, dict[str, list[Floats]]] = {}
    for person, condition, value in values:
        found.setdefault(person, {}).setdefault(condition.casefold(), []).append(value)
    people = [person for person, own in found.items() if set(compare) <= set(own)]
    first, second = (np.array([np.mean(found[p][c], axis=0) for p in people]) for c in compare)
    return people, first, second


def choose_conditions(
    asked: Sequence[str] | None, present: Iterable[str | None], notes: list[str]
) -> tuple[str, str]:
    """The condition after and the one before: those asked for, post and pre, or the only two."""
    names = list(dict.fromkeys(name.casefold() for name in present if name))
    if asked:
        for name in asked:
            if name not in names:
                raise UsageError(
                    f"No usable rest has the condition '{name}'.", suggest(name, names)
                )
        return asked[0], asked[1]
    if len(names) == 2 and "pre" not in names[1:] and "post" not in names[:1]:
        return names[1], names[0]
    if len(names) == 2:
        return names[0], names[1]
    if len(names) > 2 and not {"pre", "post"} <= {*names}:
        notes.append(f"The conditions are {', '.join(names)}. Choose two with --set compare=A,B.")
    return "post", "pre"


def flip_test(differences: Floats, surrogates: int, seed: int) -> SurrogateTest:
    """Whether the mean over people, the first axis, differs from zero."""
    flips = sign_flips(surrogates, len(differences), seed).astype(np.float64)
    return against_surrogates(np.abs(np.tensordot(flips, differences, 1)) / len(differences))


def cells(axes: Sequence[Sequence[Mapping[str, Any]]], **columns: Any) -> list[dict[str, Any]]:
    """Arrays as tidy rows. Each axis is given as the labels of its positions."""
    return [
        {
            key: label
            for axis, at in zip(axes, index, strict=True)
            for key, label in axis[at].items()
        }
        | {name: values[index].item() for name, values in columns.items()}
        for index in np.ndindex(*map(len, axes))
    ]
