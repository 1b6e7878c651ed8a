"""The pieces of a stream's C while they are being written."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from string import Template

import numpy as np

from muforge_export.codegen.constants import ConstantPool, c_type
from muforge_export.codegen.memory import round_up
from muforge_export.codegen.step import KernelCall, Value
from muforge_export.firmware_files import firmware_dir

WORD_BYTES = 4


def fill_template(name: str, prefix: str, **values: object) -> str:
    """Return a template of firmware/signal with its placeholders filled in."""
    template = Template((firmware_dir() / "signal" / name).read_text(encoding="utf-8"))
    return template.substitute(values, prefix=prefix, PREFIX=prefix.upper())


@dataclass
class Code:
    """Constants, the fields of the state, and the statements of the function being written."""

    pool: ConstantPool = field(default_factory=lambda: ConstantPool("front_end"))
    fields: dict[str, tuple[str, int]] = field(default_factory=dict)  # name: type and count
    lines: list[str] = field(default_factory=list)
    # The names of further pairs of templates, NAME.h.in and NAME.c.in, and what fills them.
    extras: dict[str, dict[str, object]] = field(default_factory=dict)
    at_reset: list[str] = field(default_factory=list)  # statements, after the state is zeroed
    headers: set[str] = field(default_factory=set)  # of the kernels that were called
    scratch_bytes: int = 0  # the most that any function needs

    def keep(self, name: str, dtype: str, count: int) -> str:
        """Add an array to the state, and return the C that names it.

        An array that is added again gets the greater count.
        """
        self.fields[name] = (dtype, max(count, self.fields.get(name, (dtype, 0))[1]))
        return f"state->{name}"

    def call(self, header: str, function: str, *arguments: Value) -> None:
        self.headers.add(header)
        self.lines.append(self.pool.statement(KernelCall(header, function, arguments)))

    def need_scratch(self, nbytes: int) -> None:
        self.scratch_bytes = max(self.scratch_bytes, nbytes)

    @contextmanager
    def block(self, opening: str) -> Iterator[None]:
        """Put the statements that are written meanwhile between braces."""
        before, self.lines = self.lines, []
        yield
        self.lines = [*before, f"{opening} {{", *(f"    {line}" for line in self.lines), "}"]

    def leave_if(self, condition: str) -> None:
        with self.block(f"if ({condition})"):
            self.lines.append("return;")

    def take_constants(self) -> str:
        return "\n".join(self.pool.take_definitions())

    def take_body(self) -> str:
        """Return the statements so far, and start the next function."""
        lines, self.lines = self.lines, []
        return "\n".join(f"    {line}" for line in lines)

    def declarations(self) -> str:
        """Return the state's fields, the widest types first so that none needs padding."""
        ordered = sorted(self.fields.items(), key=lambda item: -np.dtype(item[1][0]).itemsize)
        return "\n".join(
            f"    {c_type(dtype)} {name}[{count}];" for name, (dtype, count) in ordered
        )

    @property
    def field_bytes(self) -> int:
        total = sum(np.dtype(dtype).itemsize * count for dtype, count in self.fields.values())
        return round_up(total, WORD_BYTES)
