"""What rules, policies and measures share: options, loading from a file, and a source's digest."""

import hashlib
import inspect
import marshal
import sys
import types
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import pydantic

from onphase._core.errors import InputError, UsageError
from onphase._core.own_code import PACKAGE, OwnCodeError, OwnFile, blame, class_in, names_a_file
from onphase._core.plain import plain
from onphase._core.settings import Settings, parse_settings, suggest


class Part:
    """A rule, a policy or a measure. Its annotated class attributes are its options.

    Args:
        **options: Values for those attributes, which are checked against their annotations.

    Raises:
        UsageError: An option is unknown, missing or of the wrong type.
    """

    def __init__(self, **options: Any) -> None:
        kind = type(self)
        given = parse_settings(_options_model(kind), options, kind.__name__)
        for name in type(given).model_fields:
            setattr(self, name, getattr(given, name))


def _options_model(kind: type) -> type[Settings]:
    fields: dict[str, Any] = {
        name: (hint, getattr(kind, name, ...))
        for name, hint in typing.get_type_hints(kind, include_extras=True).items()
        if not name.startswith("_") and typing.get_origin(hint) is not ClassVar
    }
    return pydantic.create_model(kind.__name__, __base__=Settings, **fields)


_P = TypeVar("_P", bound=Part)


class Loader:
    """Makes the parts of one run, and keeps what identifies them. It reads each file once."""

    def __init__(self) -> None:
        self._modules: dict[Path, types.ModuleType] = {}
        self._digests: dict[str, str] = {}
        self.described: list[dict[str, Any]] = []
        """For the run's record: each part's role, name, file, digest and options."""

    def make(
        self,
        base: type[_P],
        given: str | _P | type[_P],
        options: Mapping[str, Any],
        built_in: Mapping[str, type[_P]],
    ) -> _P:
        """A part of one role.

        Args:
            base: The role's class, such as `Rule`.
            given: A built-in name, `file.py:Class`, a class, or an instance.
            options: For the class. An instance already has its own.
            built_in: The role's built-in classes by name.

        Raises:
            OnphaseError: It cannot be found, loaded or made.
        """
        role = base.__name__.lower()
        found: Any = self._find(given, role, built_in) if isinstance(given, str) else given
        kind = found if isinstance(found, type) else type(found)
        if not issubclass(kind, base):
            raise UsageError(
                f"The {role} {given} must derive from onphase.experiment.{base.__name__}."
            )
        if options and found is not kind:
            raise UsageError(f"The {role} {kind.__name__} is already made, so it takes no options.")
        try:
            part: _P = kind(**options) if found is kind else found
            self._describe(part, role)
        except (UsageError, InputError, OwnCodeError):
            raise
        except Exception as error:
            raise blame(error, f"Making the {role} {kind.__name__}") from error
        return part

    def _find(self, given: str, role: str, built_in: Mapping[str, type]) -> object:
        if given.lower() in built_in:
            return built_in[given.lower()]
        if not names_a_file(given):
            known = f" {suggest(given, built_in)}" if built_in and ".py" not in given else ""
            raise UsageError(
                f"There is no {role} named '{given}'.", f"Your own is written file.py:Class.{known}"
            )
        file, _, name = given.rpartition(":")
        path = Path(file).expanduser().resolve()
        if path not in self._modules:
            own = OwnFile(path)
            self._modules[path] = own.run()
            self._digests[own.module_name] = own.sha256
        return class_in(self._modules[path], name, file)

    def note_file(self, role: str, name: str, file: str) -> None:
        """Keep the digest of code that is loaded elsewhere, such as an estimator's."""
        own = OwnFile(file)
        entry = {
            "role": role,
            "name": name,
            "file": str(own.path),
            "sha256": own.sha256,
            "options": {},
        }
        if entry not in self.described:
            self.described.append(entry)

    def _describe(self, part: Part, role: str) -> None:
        kind = type(part)
        file = getattr(sys.modules.get(kind.__module__), "__file__", None)
        options = {name: getattr(part, name, None) for name in _options_model(kind).model_fields}
        entry = {
            "role": role,
            "name": kind.__name__,
            "file": None if file is None or Path(file).is_relative_to(PACKAGE) else file,
            "sha256": self._digests.get(kind.__module__) or _digest(kind, file),
            "options": {name: _as_json(value) for name, value in options.items()},
        }
        if entry not in self.described:
            self.described.append(entry)
        for name, value in options.items():
            if isinstance(value, str) and value.endswith(".py") and Path(value).is_file():
                self.note_file(name, Path(value).name, value)


def _as_json(value: object) -> object:
    simple = plain(value)
    if isinstance(simple, list):
        return [_as_json(item) for item in simple]
    if isinstance(simple, dict):
        return {key: _as_json(item) for key, item in simple.items()}
    return simple if isinstance(simple, str | int | float | None) else str(simple)


def _digest(kind: type, file: str | None) -> str:
    """Of the class's file, or of its methods' code where it was typed in, as in a notebook."""
    if file and Path(file).is_file():
        return hashlib.sha256(Path(file).read_bytes()).hexdigest()
    code = [each.__code__ for each in vars(kind).values() if inspect.isfunction(each)]
    return hashlib.sha256(marshal.dumps(code)).hexdigest()
