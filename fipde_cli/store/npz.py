"""Plain arrays on disk. Nothing is ever pickled or unpickled."""

import hashlib
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.errors import InputError
from fipde_cli.files import replacing


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as stream:
        np.savez(stream, **arrays)


def read_arrays(path: Path) -> dict[str, Array]:
    try:
        with open(path, "rb") as stream:
            if not zipfile.is_zipfile(stream):
                raise ValueError("it is not a whole .npz archive")
            stream.seek(0)
            return dict(np.load(stream, allow_pickle=False))
    except FileNotFoundError:
        raise InputError(f"{path} is missing, so the run folder is damaged.") from None
    except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged: {error}.") from None


def array_digest(arrays: Mapping[str, Array]) -> str:
    total = hashlib.sha256()
    for name in sorted(arrays):
        total.update(f"{name}{np.shape(arrays[name])}".encode())
        total.update(np.ascontiguousarray(arrays[name]).reshape(-1).view(np.uint8).data)
    return total.hexdigest()[:24]
