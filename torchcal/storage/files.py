"""The file format of saved fits.

A file is a `torch.save` archive of tensors and plain containers, so it loads with `weights_only=True`. Its top level
is `{"format": "torchcal", "version": n, "fit": tree}`, where the tree is what `codec` makes of the fit's dataclasses.
Their class and field names are thus part of the format: a change to them needs a new version, and `read` must then
migrate the trees of the older ones.
"""

import os
import pickle
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any

import torch

from torchcal.errors import DataError
from torchcal.storage.codec import Decoder, Encoder

VERSION = 1


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    """Write beside the target and then rename, so that a reader never sees half a file."""
    content = {"format": "torchcal", "version": VERSION, "fit": Encoder().encode(fit)}
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Can't save to {path}: the folder {target.parent} doesn't exist.")
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as stream:
            if target.exists():
                temporary.chmod(target.stat().st_mode)
            torch.save(content, stream)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], decoder: Decoder) -> Any:
    """Check a file, and decode its fit."""
    damaged = f"{path} is damaged, or is not a file that torchcal saved. Restore it from a copy, or fit again."
    with Path(path).open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:  # torch.load doesn't check the archive's checksums.
                if archive.testzip() is not None:
                    raise DataError(damaged)
            stream.seek(0)
            content = torch.load(stream, map_location="cpu", weights_only=True)
        except (
            zipfile.BadZipFile,
            pickle.UnpicklingError,
            zlib.error,
            RuntimeError,
            EOFError,
            OSError,
            ValueError,
        ) as error:
            raise DataError(damaged) from error
    if (
        not isinstance(content, dict)
        or content.get("format") != "torchcal"
        or not isinstance(content.get("version"), int)
    ):
        raise DataError(damaged)
    if content["version"] > VERSION:
        raise DataError(
            f"{path} has format version {content['version']}, from a newer torchcal, and this one reads up to "
            f"version {VERSION}. Upgrade torchcal."
        )
    try:
        return decoder.decode(content["fit"])
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise DataError(damaged) from error
