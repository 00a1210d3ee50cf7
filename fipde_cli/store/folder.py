"""A folder of results that survives kills, full disks and rival jobs.

New files are written to a staging folder inside it. One rename commits them, and whoever next holds the lock
finishes moving them into place. The marker file moves last, so a folder that has one is whole.
"""

import errno
import fcntl
import json
import os
import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from fipde_cli import interrupts
from fipde_cli.errors import InputError
from fipde_cli.files import PARTIAL_PREFIX

FORMAT = 2
FIGURE = r"\.(png|pdf|svg)"

_LOCK, _STAGING, _COMMITTED, _MOVING = (f".fipde-{name}" for name in ("lock", "staging", "committed", "moving"))
_PAUSE = 0.05
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Folder:
    """`own` matches the names that fipde writes here. No other file is ever touched."""

    def __init__(self, path: Path, marker: str, own: str) -> None:
        self.path, self.marker, self._own = path, marker, re.compile(own)

    @contextmanager
    def locked(self, on_wait: Callable[[], None] = lambda: None) -> Iterator[None]:
        """The system drops the lock when its holder dies, so a killed job blocks nobody."""
        new = [path for path in (self.path, *self.path.parents) if not os.path.exists(path)]
        try:
            descriptor = self._acquire(on_wait)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise InputError(f"Cannot write to {self.path}: {error.strerror}. Choose another --out.") from None
        try:
            self._finish_commit()
            shutil.rmtree(self.path / _STAGING, ignore_errors=True)
            for partial in self.path.glob(PARTIAL_PREFIX + "*"):
                partial.unlink(missing_ok=True)
            yield
        finally:
            with suppress(OSError):
                (self.path / _LOCK).unlink()
                for path in new:  # A job that wrote nothing leaves nothing.
                    path.rmdir()
            os.close(descriptor)

    @contextmanager
    def replacement(self) -> Iterator[Path]:
        """Where to write a whole new result, the marker included. Needs the lock."""
        staging = self.path / _STAGING
        staging.mkdir()
        try:
            yield staging
            staging.rename(self.path / _COMMITTED)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        self._finish_commit()

    def record(self) -> dict[str, Any] | None:
        """The marker's content, or None if there is no marker."""
        file = self.path / self.marker
        try:
            content = json.loads(file.read_text("utf-8"))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, RecursionError) as error:
            raise InputError(f"{file} is damaged or is not fipde's: {error}.") from None
        if not isinstance(content, dict) or not isinstance(content.get("format"), int):
            raise InputError(f"{file} was not written by fipde: it has no format number.")
        if not 1 <= content["format"] <= FORMAT:
            raise InputError(
                f"{file} has format {content['format']}, and this fipde reads formats up to {FORMAT}. Upgrade fipde."
            )
        if "configuration" not in content:
            raise InputError(f"{file} is damaged or is not fipde's: it has no 'configuration'.")
        return content

    def settled_record(self) -> dict[str, Any] | None:
        """`record` for a reader without the lock, after any replacement that is under way or was cut short."""
        if any(os.path.exists(self.path / name) for name in (_COMMITTED, _MOVING)):
            with self.locked():
                pass
        return self.record()

    def discard(self) -> None:
        """Remove fipde's files, and the folder too if they were all that it held."""
        with self.locked():
            (self.path / self.marker).unlink(missing_ok=True)
            for path in self.own_files():
                path.unlink()
        with suppress(OSError):
            self.path.rmdir()

    def own_files(self) -> list[Path]:
        return sorted(path for path in self.path.iterdir() if self._own.fullmatch(path.name))

    def refuse_strangers(self, *expected: str) -> None:
        """In a folder with no marker, a file with one of our names belongs to somebody else."""
        if names := [path.name for path in self.own_files() if path.name not in expected]:
            raise InputError(
                f"{self.path} holds {', '.join(names)} but no {self.marker} from fipde, and those files would be "
                "overwritten. Move them, or choose another --out."
            )

    def _acquire(self, on_wait: Callable[[], None]) -> int:
        file, waited = self.path / _LOCK, False
        while True:
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
            except OSError as error:
                if error.errno not in (errno.ENOENT, errno.ESTALE):
                    raise
                interrupts.check()  # Its last holder has just removed it, or the empty folder.
                continue
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if os.path.samestat(os.fstat(descriptor), os.stat(file)):
                    return descriptor
            except (BlockingIOError, FileNotFoundError):
                pass
            except OSError as error:
                os.close(descriptor)
                if error.errno == errno.ESTALE:  # On NFS, its last holder on another node has just removed it.
                    time.sleep(_PAUSE)
                    interrupts.check()
                    continue
                if error.errno in _NO_LOCKS:
                    raise OSError(error.errno, "its file system has no locks (Lustre needs the flock option)") from None
                raise
            os.close(descriptor)
            if not waited:
                on_wait()
            waited = True
            interrupts.check()
            time.sleep(_PAUSE)

    def _finish_commit(self) -> None:
        committed, moving = self.path / _COMMITTED, self.path / _MOVING
        if committed.exists():
            (self.path / self.marker).unlink(missing_ok=True)
            for old in self.own_files():
                old.unlink()
            committed.rename(moving)
        if moving.exists():
            for new in sorted(moving.iterdir(), key=lambda path: path.name == self.marker):
                new.replace(self.path / new.name)
            moving.rmdir()
