"""Writes and reads the files of saved fits, whose format docs/format.md describes.

A file is a `torch.save` archive of tensors and plain containers, so it loads with `weights_only=True`.
"""

import os
import pickle
import secrets
import threading
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import torch
from torch.utils.serialization import config

from torchcal.errors import DataError
from torchcal.runtime.signals import reraise_if_from_signal, run_uninterrupted
from torchcal.storage import version1, version2, version3
from torchcal.storage.codec import Decoder, Encoder
from torchcal.storage.records import UnknownContent

# Implementation detail: the version of the format that `save` writes.
VERSION = 4
# By version: the function that converts a file's content to the next version.
_MIGRATIONS = {1: version1.migrate, 2: version2.migrate, 3: version3.migrate}
_READ_ERRORS = (zipfile.BadZipFile, pickle.UnpicklingError, zlib.error, RuntimeError, EOFError, OSError, ValueError)
_CONTENT_ERRORS = (KeyError, TypeError, IndexError, AttributeError, RecursionError)
# Implementation detail: the MS-DOS attribute that marks a member of an archive as a folder. torch leaves such a
# member's tensor uninitialized, although zipfile reads its bytes and finds the checksum correct.
_DOS_FOLDER_ATTRIBUTE = 0x10
# Some releases of torch keep one set of serialization options for all threads.
_OPTIONS_LOCK = threading.Lock()


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    """Save a fit.

    The fit is written to a temporary file and then renamed, so that a reader never finds a partial file.
    """
    encoder = Encoder()
    content = {"format": "torchcal", "version": VERSION, "fit": encoder.encode(fit), "records": encoder.records}
    destination = Path(path).resolve()
    if not destination.parent.is_dir():
        raise FileNotFoundError(f"Can't save to {path}: the folder {destination.parent} doesn't exist.")
    temporary = destination.with_name(f".{destination.name}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as stream:
            if destination.exists():
                temporary.chmod(destination.stat().st_mode)
            # torch's writer aborts the process if an exception is raised while it opens or closes.
            run_uninterrupted(lambda: _write(content, stream))
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(destination)
    finally:
        temporary.unlink(missing_ok=True)


def _write(content: dict[str, Any], stream: IO[bytes]) -> None:
    """Write an archive with checksums. Raise the `OSError` of a failed write, such as that of a full disk."""
    try:
        with _OPTIONS_LOCK, config.patch({"save.compute_crc32": True}):  # type: ignore[attr-defined]
            torch.save(content, stream)
    except RuntimeError as error:
        # After a failed write, torch still tries to close the archive, and that second error hides the first.
        if isinstance(error.__context__, OSError):
            raise error.__context__ from None
        raise


def read(path: str | os.PathLike[str], device: torch.device, features: Any) -> Any:
    """Verify a file, migrate it to the current version, and decode its fit onto a device.

    `features` supplies the code of a user's feature map, which a file does not hold.
    """
    damaged = f"{path} is damaged, or is not a file that torchcal saved. Restore it from a copy, or fit again."
    with Path(path).open("rb") as stream:
        try:
            _verify(stream)
            content = torch.load(stream, map_location="cpu", weights_only=True, mmap=False)
        except _READ_ERRORS as error:
            reraise_if_from_signal(error)
            raise DataError(damaged) from error
    version = content.get("version") if isinstance(content, dict) and content.get("format") == "torchcal" else None
    if not isinstance(version, int) or version < 1:
        raise DataError(damaged)
    if version > VERSION:
        raise DataError(
            f"{path} has format version {version}, from a newer torchcal, and this one reads up to "
            f"version {VERSION}. Upgrade torchcal."
        )
    try:
        for old_version in range(version, VERSION):
            content = _MIGRATIONS[old_version](content)
        return Decoder(content["records"], device, features).decode(content["fit"])
    except UnknownContent as error:
        raise DataError(
            f"{path} is from a newer torchcal: it has {error}, without which its results could be wrong. "
            "Upgrade torchcal."
        ) from None
    except _CONTENT_ERRORS as error:
        raise DataError(damaged) from error


def _verify(stream: IO[bytes]) -> None:
    """Verify the archive's checksums, which `torch.load` does not do, and that torch will read the bytes they cover.

    A version 1 file has zeros in place of checksums if torch's checksums were turned off when it was saved.
    """
    with zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
        if any(member.file_size and member.external_attr & _DOS_FOLDER_ATTRIBUTE for member in members):
            raise zipfile.BadZipFile("A member is marked as a folder.")
        if any(member.CRC for member in members) and (name := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"The checksum of {name} is wrong.")
    stream.seek(0)
