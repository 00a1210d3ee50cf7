"""Checkpoints: the journal's last snapshot, saved often enough to lose little and rarely enough to cost little."""

import shutil
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fipde_cli.errors import InputError
from fipde_cli.iteration.progress import Observer, Row, Snapshot
from fipde_cli.solving.job import Job
from fipde_cli.store.npz import read_arrays, write_arrays
from fipde_cli.version import SOLVER, __version__

_LEAST_INTERVAL, _LARGEST_SHARE = 0.5, 0.02  # Saving comes at most this often, and takes this share of the time.
_BYTES_PER_SECOND = 5e8  # A snapshot may be far larger than the last. No disk is expected to write it faster than this.
_BUILD = f"{__version__}, solver {SOLVER}, journal"


class Checkpoints(Observer):
    """Passes progress on to `observer`, and saves it on the way."""

    def __init__(self, path: Path, job: Job, observer: Observer) -> None:
        self.path, self.job, self.configuration, self.observer = path, job, job.configuration, observer
        self.history: list[Row] = []
        self._loaded = False
        self._snapshot: Callable[[], Snapshot] | None = None
        self._saved_at, self._interval = time.monotonic(), _LEAST_INTERVAL

    def stage(self, description: str) -> None:
        self.observer.stage(description)

    def iteration(self, history: list[Row], snapshot: Callable[[], Snapshot]) -> None:
        self.history, self._snapshot = history, snapshot
        if time.monotonic() - self._saved_at > self._interval:
            self._save_if_worth_it(snapshot)
        self.observer.iteration(history, snapshot)

    def _save_if_worth_it(self, snapshot: Callable[[], Snapshot]) -> None:
        started, arrays = time.monotonic(), snapshot()
        size = sum(np.asarray(array).nbytes for array in arrays.values())
        self._interval = max(self._interval, size / _BYTES_PER_SECOND / _LARGEST_SHARE)
        if started - self._saved_at > self._interval:
            self._write(self.path, arrays)
            self._saved_at = time.monotonic()
            self._interval = max(_LEAST_INTERVAL, (self._saved_at - started) / _LARGEST_SHARE)

    def _write(self, path: Path, arrays: Snapshot) -> None:
        write_arrays(path, arrays | {"owner": np.array([self.configuration, _BUILD])})

    def save(self, path: Path) -> bool:
        """Write the last snapshot, and tell whether there was one."""
        if self._snapshot is not None:
            self._write(path, self._snapshot())
        return self._snapshot is not None

    def carry_over(self, path: Path) -> None:
        """Write the newest state there, which is the loaded one if no iteration has been made since."""
        if not self.save(path) and self._loaded:
            shutil.copyfile(self.path, path)

    def load(self, force: bool) -> Snapshot | None:
        """This job's snapshot. Another job's is an error, unless it may be discarded."""
        if not self.path.exists():
            return None
        try:
            snapshot = read_arrays(self.path)
            configuration, version = snapshot.pop("owner").tolist()
        except (InputError, KeyError, ValueError):
            if force:
                return None
            raise InputError(f"{self.path} is damaged or is not fipde's. Start again with --force.") from None
        known_as = self.job.configuration_in_first_release, self.job.configuration_as_given
        earlier = version != _BUILD and configuration in known_as
        if configuration != self.configuration and not (force or earlier):
            raise InputError(
                f"{self.path.parent} holds an unfinished run with another configuration. Finish it with --resume and "
                "its own options, choose another --out, or discard it with --force."
            )
        # Another version's state need not lead to this one's numbers, so the run starts again.
        self._loaded = (configuration, version) == (self.configuration, _BUILD)
        return snapshot if self._loaded else None
