"""Values as C text, with each distinct array, struct and function defined once."""

import re
import textwrap
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.step import CFunction, CStruct, KernelCall, Value

_LINE_WIDTH = 100
_WORD_BYTES = 4


def c_type(dtype: Any) -> str:
    """Return the C name of a NumPy type."""
    name = np.dtype(dtype).name
    return {"float32": "float", "bool": "uint8_t"}.get(name, f"{name}_t")


def comment_text(text: str, limit: int = 70) -> str:
    """Return the end of `text`, made unable to close, continue or nest a C comment."""
    safe = re.sub(r"[^A-Za-z0-9 _.,:;/+()\[\]#=-]", "_", text)
    return safe if len(safe) <= limit else "..." + safe[3 - limit :]


def literal(value: float) -> str:
    """Return a C constant that has exactly this value; floats are single precision."""
    if isinstance(value, float | np.floating):
        return f"{np.format_float_scientific(np.float32(value), trim='0')}f"
    # C has no negative literals, and the magnitude of the least integer does not fit its type.
    return {-(2**31): "INT32_MIN", -(2**63): "INT64_MIN"}.get(int(value), str(int(value)))


class ConstantPool:
    """Turns values into C expressions, and collects the definitions that they need.

    A new constant is named after `owner` and its use, as in `layer0_weights`.
    """

    def __init__(self, owner: str = "") -> None:
        self.owner = owner
        self.nbytes = 0
        self.headers: set[str] = set()  # of the kernels that were called
        self._uses: Counter[str] = Counter()
        self._names: dict[object, str] = {}
        self._definitions: list[str] = []

    def statement(self, call: KernelCall) -> str:
        """Return the C of a call."""
        self.headers.add(call.header)
        arguments = (self.expression(value, call.kernel) for value in call.arguments)
        return f"{call.function}({', '.join(arguments)});"

    def expression(self, value: Value, hint: str) -> str:
        """Return C for `value`, whose use is `hint`."""
        if isinstance(value, str):
            return value
        if isinstance(value, np.ndarray):
            return self._array(value, hint)
        if isinstance(value, CStruct):
            return "&" + self._struct(value, hint)
        if isinstance(value, CFunction):
            body = f"    {self.statement(value.call)}\n"
            return self.function(value.parameters, body, f"run_{value.call.kernel}")
        if isinstance(value, tuple):
            return "{" + ", ".join(self.expression(item, hint) for item in value) + "}"
        if isinstance(value, dict):
            return "{" + ", ".join(self._fields(value)) + "}"
        return literal(value)

    def function(self, parameters: str, body: str, hint: str = "") -> str:
        """Return the name of a function. With no `hint`, a new one is named as its owner."""
        text = f"({parameters}) {{\n{body}}}"
        if text not in self._names:
            self._names[text] = self._new_name(hint) if hint else self.owner
            self._definitions.append(f"MF_LAYER void {self._names[text]}{text}")
        return self._names[text]

    def take_definitions(self) -> list[str]:
        """Return the definitions made since the last call."""
        definitions, self._definitions = self._definitions, []
        return definitions

    def _new_name(self, hint: str) -> str:
        name = f"{self.owner}_{hint}"
        self._uses[name] += 1
        return name if self._uses[name] == 1 else f"{name}_{self._uses[name]}"

    def _fields(self, fields: dict[str, Value]) -> list[str]:
        return [f".{key} = {self.expression(value, key)}" for key, value in fields.items()]

    def _array(self, values: NDArray[Any], hint: str) -> str:
        key = (values.dtype.name, values.tobytes())
        if key not in self._names:
            name = self._names[key] = self._new_name(hint)
            items = [literal(item) for item in values.ravel().tolist()] or ["0"]
            self.nbytes += values.nbytes
            self._definitions.append(
                f"static const {c_type(values.dtype)} {name}[{len(items)}] MF_ALIGNED = "
                f"{{\n{_wrap(items)}\n}};"
            )
        return self._names[key]

    def _struct(self, struct: CStruct, hint: str) -> str:
        body = "".join(
            textwrap.fill(field, _LINE_WIDTH - 1, initial_indent=" " * 4, subsequent_indent=" " * 8)
            + ",\n"
            for field in self._fields(struct.fields)
        )
        key = (struct.ctype, body)
        if key not in self._names:
            name = self._names[key] = self._new_name(hint)
            self.nbytes += _WORD_BYTES * _count_members(struct.fields)
            self._definitions.append(f"static const {struct.ctype} {name} = {{\n{body}}};")
        return self._names[key]


def _count_members(value: Value) -> int:
    """Return how many numbers and pointers an initializer has."""
    if isinstance(value, dict):
        value = tuple(value.values())
    return sum(map(_count_members, value)) if isinstance(value, tuple) else 1


def _wrap(items: list[str]) -> str:
    per_line = (_LINE_WIDTH - 4) // (max(map(len, items)) + 2)
    rows = (items[start : start + per_line] for start in range(0, len(items), per_line))
    return "\n".join(f"    {', '.join(row)}," for row in rows)
