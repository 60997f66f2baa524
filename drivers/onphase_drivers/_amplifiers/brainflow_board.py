"""A session with one of BrainFlow's boards. Only this module calls the library."""

import contextlib
import json
import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from onphase.devices import DeviceUnavailableError, UsageError
from onphase_drivers.codecs.brainflow import board_name

_POLL_S = 0.001
_INSTALL_HINT = 'Run: pip install brainflow. On Python 3.11 it also needs "setuptools<81".'


class Board:
    """A board that is not yet connected.

    Args:
        name: The board.
        master: The board whose rows it has: itself, or for a playback the one that was recorded.
        parameters: Attributes of `BrainFlowInputParams`.

    Raises:
        DeviceUnavailableError: If BrainFlow cannot be loaded. Its methods raise it on any failure.
        UsageError: If BrainFlow has no such board.
    """

    def __init__(self, name: str, master: str, parameters: Mapping[str, Any]) -> None:
        try:
            from brainflow import board_shim

            # BrainFlow writes its log to standard error, across whatever a run shows there.
            if logging.getLogger("onphase.devices").isEnabledFor(logging.INFO):
                board_shim.BoardShim.enable_board_logger()
            else:
                board_shim.BoardShim.disable_board_logger()
        except (ImportError, OSError) as error:
            raise DeviceUnavailableError(
                f"BrainFlow cannot be loaded: {error}.", _INSTALL_HINT
            ) from error
        ids = {board_name(board.name): board.value for board in board_shim.BoardIds}
        del ids["no"]  # This is BrainFlow's NO_BOARD.
        for each in (name, master):
            if each not in ids:
                known = ", ".join(sorted(ids))
                raise UsageError(f"BrainFlow has no board '{each}'.", f"It has {known}.")
        given = board_shim.BrainFlowInputParams()
        vars(given).update(parameters)
        if master != name:
            given.master_board = ids[master]
        # A shim that is collected ends the session of any later one with the same parameters.
        without_finaliser = type("Shim", (board_shim.BoardShim,), {"__del__": lambda _: None})
        self._shim = without_finaliser(ids[name], given)
        self._name = name
        self._master_id = ids[master]
        self._error = board_shim.BrainFlowError
        self._is_prepared = False

    def describe(self) -> bytes:
        """What its rows hold, as JSON."""
        with self._translated():
            return json.dumps(self._shim.get_board_descr(self._master_id)).encode()

    def start(self, commands: Sequence[str]) -> None:
        """Connect, send the board its own commands, and start the stream."""
        with self._translated():
            self._shim.prepare_session()
            self._is_prepared = True
            for command in commands:
                self._shim.config_board(command)
            self._shim.start_stream()

    def read(self) -> bytes:
        """The new samples as little-endian doubles, or after a short wait nothing."""
        with self._translated():
            if not self._shim.get_board_data_count():
                time.sleep(_POLL_S)  # BrainFlow has no call that waits for samples.
                return b""
            return bytes(self._shim.get_board_data().T.astype("<f8").tobytes())

    def close(self) -> None:
        """Stop the stream, and free the board."""
        if self._is_prepared:
            self._is_prepared = False
            with contextlib.suppress(self._error):  # A board that has gone is not a new fault.
                self._shim.release_session()

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except self._error as error:
            raise DeviceUnavailableError(
                f"BrainFlow's board '{self._name}' failed: {error}.",
                "Check that it is on, that no other program holds it, and its address in the rig "
                "file. With --verbose, BrainFlow's own log is shown.",
            ) from error
