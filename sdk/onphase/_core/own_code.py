"""Loading a user's file of Python, and saying at which of its lines something failed."""

import hashlib
import sys
import traceback
import types
from pathlib import Path

from onphase._core.errors import InputError, OnphaseError, UsageError
from onphase._core.settings import suggest

PACKAGE = Path(__file__).parents[1]


class OwnCodeError(OnphaseError):
    """A user's rule, policy, measure or estimator failed."""


def blame(error: BaseException, what: str) -> OnphaseError:
    """Wrap an error, so that it says what failed and at which line of the user's own code."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not _is_library(frame.filename)] or frames
    where = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
    cause = str(error) if isinstance(error, OnphaseError) else f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError):
        where = f" at {error.filename}, line {error.lineno}"
        cause = error.msg
    blamed = OwnCodeError(f"{what} failed{where}: {cause.rstrip('.')}.")
    blamed.__cause__ = error
    return blamed


def _is_library(filename: str) -> bool:
    path = Path(filename)
    installed = "site-packages" in path.parts or path.is_relative_to(sys.base_prefix + "/lib")
    return installed or path.is_relative_to(PACKAGE)


def names_a_file(given: str) -> bool:
    """Whether a name is of the form `file.py:Class`."""
    return given.rpartition(":")[0].endswith(".py")


class OwnFile:
    """A file of Python as it is now. What runs is compiled from the very bytes that are digested.

    Raises:
        InputError: It cannot be read.
    """

    def __init__(self, file: str | Path) -> None:
        self.path = Path(file).expanduser().resolve()
        try:
            self._source = self.path.read_bytes()
        except OSError as error:
            raise InputError(f"{self.path} cannot be read: {error.strerror}.") from error
        self.sha256 = hashlib.sha256(self._source).hexdigest()
        self.module_name = f"onphase_own_{self.sha256[:12]}"

    def run(self, **names: object) -> types.ModuleType:
        """Execute it as a new module, which starts with these names."""
        module = types.ModuleType(self.module_name)
        vars(module).update(names, __file__=str(self.path))
        sys.modules[self.module_name] = module
        try:
            exec(compile(self._source, self.path, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[self.module_name]
            raise blame(error, f"Loading {self.path.name}") from error
        return module


def class_in(module: types.ModuleType, name: str, file: str | Path) -> object:
    """What a user's file defines under a name."""
    names = vars(module)
    if name not in names:
        classes = [key for key, value in names.items() if isinstance(value, type)]
        raise UsageError(f"{file} has no class '{name}'.", suggest(name, classes))
    return names[name]
