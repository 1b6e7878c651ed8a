"""The two ways in which a command fails."""

from collections.abc import Iterator
from contextlib import contextmanager

from muforge_export.errors import ModelError
from muforge_train.errors import DataError
from muforge_train.option import OptionTypeError


class InputError(ValueError):
    """Bad input, bad usage or a missing tool: exit status 2."""


class UsageError(InputError, TypeError):
    """A function was called with a keyword that it lacks, or a value of the wrong type."""


class VerificationError(RuntimeError):
    """The device hung, faulted or gave other bytes than the reference: exit status 1."""


@contextmanager
def refusals() -> Iterator[None]:
    """Turn every stage's refusal into `InputError`, so that callers catch one class."""
    try:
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
