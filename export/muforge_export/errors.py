"""The refusal that export raises."""

from collections.abc import Mapping, Sequence

_PLACES_NAMED = 3


class ModelError(ValueError):
    """A model or its calibration data cannot be used. The message names the cause and the cure."""


class NodeError(ModelError):
    """One node cannot be deployed, for a `cause` that is then listed with those of others."""

    def __init__(self, op: str, place: str, cause: str) -> None:
        super().__init__(f"{op} at {place!r}: {cause}")
        self.op, self.place, self.cause = op, place.partition("#")[0], cause


def obstacles_error(heading: str, places: Mapping[str, Sequence[str]], cure: str) -> ModelError:
    """Return one refusal that lists every obstacle, each with the first places that have it."""
    lines = [heading]
    for obstacle, names in places.items():
        more = f" and {len(names) - _PLACES_NAMED} more" if len(names) > _PLACES_NAMED else ""
        lines.append(f"  {obstacle}, at {', '.join(names[:_PLACES_NAMED])}{more}")
    return ModelError("\n".join([*lines, cure]))
