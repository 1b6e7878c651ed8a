"""Finding which of a model's inputs and outputs are state: values to be handed back next call.

Files do not say. An input is taken for state if its name or its use says so, and is paired with
the output of its size that most directly holds its new value.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from typing import NamedTuple

import numpy as np

from muforge_export.errors import ModelError
from muforge_export.graph import State, short_name

_STATE_NAME = re.compile(
    r"state|hidden|cache|memory|prev|past|carry|(^|[^a-z])(cell|[hc](x|n|in)?)([^a-z]|$)"
)
# Costs, in edges of a direct path. Names and then order only break ties.
_INDIRECT, _IMPOSSIBLE, _UNLIKE_NAME, _EARLIER = 1e4, 1e9, 0.5, 1e-4


class Edge(NamedTuple):
    """A node reads `source` to make `result`. It is `direct` if values keep their own places."""

    source: str
    result: str
    direct: bool


@dataclass(frozen=True)
class Wiring:
    """A model's inputs and outputs with their sizes, and its edges in the order they run.

    `recurrent` tensors are the first state of a recurrent layer.
    """

    inputs: Mapping[str, int]
    outputs: Mapping[str, int]
    edges: Sequence[Edge]
    recurrent: Collection[str] = ()

    def distances(self, start: str, direct: bool) -> dict[str, int]:
        """Return the fewest edges, or the fewest direct ones, to each tensor that is reached."""
        found = {start: 0}
        for edge in self.edges:
            if edge.source in found and (edge.direct or not direct):
                far = found[edge.source] + 1
                found[edge.result] = min(far, found.get(edge.result, far))
        return found


def find_state(wiring: Wiring, plain: Iterable[str] = ()) -> list[State]:
    """Return the pairs that are evidently state. Inputs that are `plain` are none."""
    given = set(plain)
    reads = [
        name
        for name in wiring.inputs
        if short_name(name) not in given
        and (
            _STATE_NAME.search(short_name(name).lower())
            or not wiring.distances(name, direct=True).keys().isdisjoint(wiring.recurrent)
        )
    ]
    if not reads or len(wiring.inputs) < 2 or len(wiring.outputs) < 2:
        return []
    from scipy.optimize import linear_sum_assignment

    outputs, costs = list(wiring.outputs), np.array([_costs(wiring, name) for name in reads])
    matched = zip(*linear_sum_assignment(costs), strict=True)
    pairs = [State(reads[i], outputs[j]) for i, j in matched if costs[i, j] < _IMPOSSIBLE]
    return pairs if len(pairs) < len(wiring.inputs) else []


def _costs(wiring: Wiring, read: str) -> list[float]:
    direct, any_way = (wiring.distances(read, direct) for direct in (True, False))
    costs = []
    for position, (name, size) in enumerate(wiring.outputs.items()):
        likeness = SequenceMatcher(None, short_name(read).lower(), short_name(name).lower()).ratio()
        is_named = bool(_STATE_NAME.search(short_name(name).lower()))
        # The last rows of a streaming convolution need not depend on the rows before.
        if size != wiring.inputs[read] or not (name in any_way or is_named):
            costs.append(_IMPOSSIBLE)
            continue
        # Where the old value is not mixed in as it is, a path's length tells less than a name.
        far = direct.get(name, _INDIRECT + (name not in any_way))
        costs.append(far + _UNLIKE_NAME * (2 - likeness - is_named) - _EARLIER * position)
    return costs


def stated_pairs(wiring: Wiring, stated: Iterable[tuple[str, str]]) -> list[State]:
    """Return the pairs that a user has named, or refuse them."""
    pairs = [
        State(_end(read, wiring.inputs, "input"), _end(written, wiring.outputs, "output"))
        for read, written in stated
    ]
    for read, written in pairs:
        if wiring.inputs[read] != wiring.outputs[written]:
            raise ModelError(
                f"--state pairs {short_name(read)}, of {wiring.inputs[read]} values, with "
                f"{short_name(written)}, of {wiring.outputs[written]}. Pair two of one size."
            )
    if len(dict(pairs)) < len(pairs) or len(pairs) >= len(wiring.inputs):
        raise ModelError("--state must name each input once at most, and leave one for the data.")
    return pairs


def _end(wanted: str, names: Collection[str], role: str) -> str:
    for name in names:
        if wanted in (name, short_name(name)):
            return name
    listed = ", ".join(map(short_name, names))
    raise ModelError(f"--state names the {role} {wanted!r}. Choose from the model's: {listed}.")


def other_outputs(outputs: Sequence[str], pairs: Sequence[State]) -> list[str]:
    """Return the outputs that are not state. If all are, the first is an output as well."""
    return [name for name in outputs if name not in dict(pairs).values()] or [outputs[0]]
