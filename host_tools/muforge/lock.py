"""One writer at a time in a folder."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from muforge.errors import InputError

LOCK = ".lock"
_PATIENCE_S = 0.5

_held: set[tuple[int, Path]] = set()  # by thread


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder, or refuse if another process or thread does. The holder may take it again.

    The lock is the operating system's, and ends with its process: a file left behind locks nothing.
    Folders that were made for the lock are removed if nothing else is put in them.
    """
    from filelock import FileLock, Timeout

    key = threading.get_ident(), folder.resolve()
    if key in _held:
        yield
        return
    made = list(takewhile(lambda path: not path.exists(), (key[1], *key[1].parents)))
    lock = FileLock(key[1] / LOCK, timeout=_PATIENCE_S)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another muforge command is writing {folder}. Wait for it to end, or use another "
            "folder."
        ) from None
    try:
        _held.add(key)
        yield
    finally:
        _held.discard(key)
        with suppress(OSError):  # On Windows it cannot go yet, and releasing removes it.
            (key[1] / LOCK).unlink()
        lock.release()
        with suppress(OSError):
            for path in made:
                path.rmdir()
