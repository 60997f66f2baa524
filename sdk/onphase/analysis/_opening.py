"""What every method does first: validate its settings, and load and label its sessions."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Protocol, TypeVar

from onphase._core.settings import Settings, Table, parse_settings, set_dotted
from onphase.analysis._extra import optional
from onphase.analysis._inputs import Session, load_sessions
from onphase.analysis._result import Analysis, Progress

_S = TypeVar("_S", bound=Settings)
_ARGUMENTS = """
Args:
    inputs: One or several run folders, files, `Session`s or MNE objects, or a study's folder.
    settings: The keys of `onphase analyze {name}`.
    table: A table of sessions or a study's folder, which labels the inputs or, with none, lists
        them.
    progress: Is called with the amount done and the total.

Raises:
    UsageError: A setting is not valid.
    InputError: An input cannot be read, or has too little that can be analysed.
"""


class Method(Protocol):
    """An analysis, as users call it."""

    def __call__(
        self,
        inputs: Any,
        settings: Mapping[str, Any] | None = None,
        *,
        table: str | Path | None = None,
        progress: Progress | None = None,
    ) -> Analysis: ...


def method(
    model: type[_S], *, needs: str | None = None, step: str = "session"
) -> Callable[[Callable[[list[Session], _S, Progress | None], Analysis]], Method]:
    """Make a public method of a function of the sessions, the settings and the progress.

    Args:
        model: Its settings.
        needs: An optional library, whose absence is reported before any work.
        step: Which of a study's runs it takes.
    """

    def decorate(analyse: Callable[[list[Session], _S, Progress | None], Analysis]) -> Method:
        name = analyse.__name__.replace("_", "-")

        def public(
            inputs: Any,
            settings: Mapping[str, Any] | None = None,
            *,
            table: str | Path | None = None,
            progress: Progress | None = None,
        ) -> Analysis:
            given: Table = {}
            for key, value in (settings or {}).items():
                set_dotted(given, key, str(value) if isinstance(value, Path) else value)
            options = parse_settings(model, given, f"analyze {name}")
            if needs:
                optional(needs)
            return analyse(load_sessions(inputs, table, step), options, progress)

        # functools.wraps would also give it the inner function's signature.
        public.__name__ = public.__qualname__ = analyse.__name__
        public.__module__ = analyse.__module__
        public.__doc__ = f"{inspect.getdoc(analyse)}\n{_ARGUMENTS.format(name=name)}"
        return public

    return decorate
