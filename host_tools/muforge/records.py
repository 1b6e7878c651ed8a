"""The way between typed records and JSON."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from muforge.errors import InputError

Record = TypeVar("Record")


class Variant:
    """A base of records that JSON tells apart by their keys, and not by a tag."""

    __slots__ = ()

    @staticmethod
    def kind_of(values: dict[str, Any]) -> type:
        raise NotImplementedError


def to_text(record: object) -> str:
    values = msgspec.to_builtins(record, enc_hook=lambda number: number.item())  # NumPy's
    return json.dumps(values, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def to_json(record: object) -> Any:
    """Return the dicts and lists that reading the record's file would give."""
    return json.loads(to_text(record))


def from_json(values: Any, kind: type[Record]) -> Record:
    return msgspec.convert(values, kind, dec_hook=_variant)


def read_record(path: Path, kind: type[Record]) -> Record:
    with refusing_damage(path):
        return from_json(json.loads(path.read_text(encoding="utf-8")), kind)


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise InputError(
            f"{path} is damaged, or was not written by muforge ({error}). "
            "Restore it, or use another folder."
        ) from error


def _variant(base: type[Variant], values: Any) -> Any:
    if not isinstance(values, dict):
        raise ValueError("Expected an object")
    return from_json(values, base.kind_of(values))
