"""The two ways in which a command fails."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager

from muforge_export.errors import ModelError
from muforge_train.errors import DataError
from muforge_train.option import OptionTypeError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class InputError(ValueError):
    """Bad input, bad usage or a missing tool: exit status 2."""


class UsageError(InputError, TypeError):
    """A function was called with a keyword that it lacks, or a value of the wrong type."""


class VerificationError(RuntimeError):
    """The device hung, faulted, gave wrong bytes or is clearly worse than float: exit status 1."""


@contextmanager
def refusals() -> Iterator[None]:
    """Turn every stage's refusal into `InputError`, so that callers catch one class."""
    try:
        with refusing_full_disk("a file"):
            yield
    except OptionTypeError as error:
        raise UsageError(str(error)) from None
    except (DataError, ModelError) as error:
        raise InputError(str(error)) from error
    except OSError as error:
        if error.filename is None:
            raise
        raise InputError(
            f"Cannot use {error.filename}: {error.strerror}. Check the path and its permissions."
        ) from error


@contextmanager
def refusing_full_disk(place: object) -> Iterator[None]:
    """Refuse in one line when there is no room. Native libraries and tools only quote the cause."""
    try:
        yield
    except Exception as error:
        code = getattr(error, "errno", None)
        causes = [os.strerror(n) for n in _NO_ROOM if n == code or os.strerror(n) in str(error)]
        if not causes or isinstance(error, _NoRoomError):
            raise
        raise _NoRoomError(
            f"Cannot write {place}: {causes[0]}. Make room on its disk, and on that of the "
            "temporary folder, and run the command again."
        ) from error


class _NoRoomError(InputError):
    pass
