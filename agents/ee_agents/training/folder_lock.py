"""One call of `train` at a time writes to a run's folder."""

import contextlib
import errno
import warnings
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from ee_gym.support.storage import remove_temporary_files

LOCK = ".train.lock"
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
"""The errors of a file system that has no locks, as on some clusters."""


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder's lock, which the operating system releases even if the process is killed."""
    with _created(folder):
        lock = FileLock(folder / LOCK)
        if not _acquire(lock, folder):
            yield
            return
        try:
            remove_temporary_files(folder)  # No other run is writing, so a killed run left them.
            yield
        finally:
            # Removed before its release, or it could be the next run's lock. Windows removes it on release.
            with contextlib.suppress(OSError):
                (folder / LOCK).unlink()
            lock.release()


def _acquire(lock: FileLock, folder: Path) -> bool:
    """Return whether the file system has locks."""
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise FileExistsError(
            f"another run is training in {folder}; wait until it ends, or choose another folder as out"
        ) from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in NO_LOCKS:
            raise
        warnings.warn(f"{folder} cannot be locked, so start no other run in it meanwhile", stacklevel=1)
        return False
    return True


@contextlib.contextmanager
def _created(folder: Path) -> Iterator[None]:
    """Create the folder and its parents, and remove the new ones again if nothing was written."""
    new = [one for one in (folder, *folder.parents) if not one.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        for one in new:
            with contextlib.suppress(OSError):
                one.rmdir()
