"""Operators that move values without changing them."""

from muforge_export.codegen.step import Call, Context, Lowering, Step, View
from muforge_export.graph import Node


def copy_step(view: View, context: Context) -> Step:
    """Return a step that gives a view bytes of its own."""
    source = f"(const char *)in0 + {view.offset}"
    call = Call("mf_base.h", "memcpy", ("out", source, context.tensors[view.output].nbytes))
    return Step((), (view.source,), view.output, (call,))


def _reshape(node: Node, context: Context) -> View:
    return View(node.inputs[0], node.output)


LOWERINGS: dict[str, Lowering] = {"RESHAPE": _reshape}
