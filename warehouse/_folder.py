"""The output folder: what is where, who may write, and how files change without a gap."""

import ctypes
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from warehouse._problems import InputError, Problem


@dataclass(frozen=True)
class OutputFolder:
    """No name in here comes from a user's text."""

    root: Path

    @property
    def warehouse(self) -> Path:
        return self.root / "warehouse.duckdb"

    @property
    def release(self) -> Path:
        return self.root / "release"

    @property
    def stages(self) -> Path:
        return self.root / "stages"

    @property
    def last_run(self) -> Path:
        return self.root / "last_run.json"

    @property
    def scratch(self) -> Path:
        """Holds all that is half-written. Emptied at the start and the end of a run."""
        return self.root / ".acreage-scratch"

    @property
    def _displaced_release(self) -> Path:
        return self.root / ".acreage-previous-release"

    def _lock(self) -> FileLock:
        # The system drops this lock when its holder dies, so it is never stale.
        return FileLock(self.root / ".acreage-lock")

    def is_busy(self) -> bool:
        try:
            with self._lock().acquire(timeout=0):
                return False
        except Timeout:
            return True
        except OSError:  # a folder that is read-only to us
            return False

    @contextmanager
    def held(self, wait: float) -> Iterator[None]:
        """Be the folder's only writer, waiting up to `wait` seconds for another to finish."""
        if self.release.exists() and not (self.last_run.exists() or self.warehouse.exists()):
            fault = "this holds a `release` that Acreage has no record of, and would replace"
            raise InputError(Problem(fault, "Move it, or choose another folder.", str(self.root)))
        try:
            self.stages.mkdir(parents=True, exist_ok=True)
            lock = self._lock().acquire(timeout=wait, poll_interval=0.25)
        except Timeout:
            fault = "another run is using this folder"
            remedy = "Wait for it to finish, or choose another folder."
            raise InputError(Problem(fault, remedy, str(self.root))) from None
        except OSError as error:
            fault = f"the output folder cannot be written ({error.strerror})"
            raise InputError(Problem(fault, "Choose another.", str(self.root))) from None
        with lock:
            if self._displaced_release.exists() and not self.release.exists():
                self._displaced_release.rename(self.release)
            shutil.rmtree(self.scratch, ignore_errors=True)
            self.scratch.mkdir(exist_ok=True)
            try:
                yield
            finally:
                shutil.rmtree(self.scratch, ignore_errors=True)

    def write_whole(self, target: Path, content: bytes) -> None:
        draft = self.scratch / target.name
        draft.write_bytes(content)
        flush(draft)
        draft.replace(target)

    def swap_release(self, draft: Path) -> None:
        """Make `draft` the release. The old release, if any, is left at `draft`."""
        if not self.release.exists():
            draft.rename(self.release)
        elif not _exchange(draft, self.release):
            # Without an atomic exchange, `held` undoes a swap that was cut short.
            shutil.rmtree(self._displaced_release, ignore_errors=True)
            self.release.rename(self._displaced_release)
            try:
                draft.rename(self.release)
            except OSError:
                self._displaced_release.rename(self.release)
                raise
            self._displaced_release.rename(draft)
        flush(self.root)


def flush(path: Path) -> None:
    """Push a file, or a folder's entries, to the disk."""
    # Some file systems cannot sync a folder, and the rename is atomic without it.
    with suppress(*([OSError] if path.is_dir() else [])):
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    if sys.platform != "linux":
        return False
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    return renameat2 is not None and not renameat2(
        here, bytes(first), here, bytes(second), exchange
    )
