"""The two ways to a parallel port's data lines: Linux's ppdev, and InpOut on Windows."""

import contextlib
import ctypes
import importlib
import os
import struct
from typing import Any, Protocol

from onphase.devices import DeviceUnavailableError, load_plugin
from onphase_drivers.codecs import parallel as codec

_LAB_BASE = 0x378


class DataLines(Protocol):
    """Eight outputs, which are low once it has been made. Its methods raise `OSError`."""

    def write(self, code: int) -> None:
        """Set the eight lines to the bits of a byte."""

    def read(self) -> int:
        """Read the eight lines back as a byte."""

    def close(self) -> None:
        """Free the port, and leave the lines as they are."""


def open_data_lines(port: str, library: str) -> DataLines:
    """Open a device file, an I/O address by that InpOut library, or a transport's address."""
    if "://" in port:
        return Registers(load_plugin("transport", port.partition("://")[0])(port), _LAB_BASE)
    base = codec.base_address(port)
    return Ppdev(port) if base is None else Registers(_load_inpout(library), base)


class Ppdev:
    """A port as Linux offers it, locked against all other programs."""

    def __init__(self, path: str) -> None:
        try:
            self._ioctl = importlib.import_module("fcntl").ioctl
        except ImportError as error:
            raise DeviceUnavailableError(
                f"This system has no {path}.", "On Windows, give its address: port = '0x378'."
            ) from error
        self._file = os.open(path, os.O_RDWR)
        try:
            self._ioctl(self._file, codec.PPEXCL)
            self._ioctl(self._file, codec.PPCLAIM)
            self.write(0)  # This comes first, or what another program left would be driven.
            self._ioctl(self._file, codec.PPDATADIR, struct.pack("i", 0))
        except OSError:
            os.close(self._file)
            raise

    def write(self, code: int) -> None:
        self._ioctl(self._file, codec.PPWDATA, bytes([code]))

    def read(self) -> int:
        return int(self._ioctl(self._file, codec.PPRDATA, b"\0")[0])

    def close(self) -> None:
        with contextlib.suppress(OSError):  # Closing the file releases the port as well.
            self._ioctl(self._file, codec.PPRELEASE)
        os.close(self._file)


class Registers:
    """A port by its I/O address, through anything that has InpOut's `Out32` and `Inp32`."""

    def __init__(self, inpout: Any, base: int) -> None:
        self._inpout = inpout
        self._base = base
        try:
            self.write(0)  # This comes first, or what another program left would be driven.
            if base in codec.BASES_WITH_MODES:
                mode = codec.in_byte_mode(self._get(codec.EXTENDED_CONTROL))
                self._set(codec.EXTENDED_CONTROL, mode)
            self._set(codec.CONTROL, self._get(codec.CONTROL) & ~codec.INPUT_BIT)
        except OSError:
            self.close()
            raise

    def write(self, code: int) -> None:
        self._set(codec.DATA, code)

    def read(self) -> int:
        return self._get(codec.DATA)

    def close(self) -> None:
        if not isinstance(self._inpout, ctypes.CDLL):
            self._inpout.close()

    def _set(self, offset: int, value: int) -> None:
        self._inpout.Out32(self._base + offset, value)

    def _get(self, offset: int) -> int:
        return int(self._inpout.Inp32(self._base + offset)) & 0xFF


def _load_inpout(library: str) -> Any:
    load = getattr(ctypes, "WinDLL", None)
    if load is None:
        raise DeviceUnavailableError(
            "Only Windows reaches a parallel port by its address.",
            "On Linux, name its file: port = '/dev/parport0'.",
        )
    try:
        inpout = load(library)
        is_running = inpout.IsInpOutDriverOpen()
    except (OSError, AttributeError) as error:
        raise DeviceUnavailableError(
            f"Cannot load InpOut from {library}: {error}.",
            "Install InpOut, and set 'library' to the full path of inpoutx64.dll.",
        ) from error
    if not is_running:  # Without its driver it writes nothing, and does not say so.
        raise DeviceUnavailableError(
            "InpOut's system driver is not running.", "Install it once, as an administrator."
        )
    return inpout
