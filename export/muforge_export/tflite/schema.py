"""Names and option tables of the TFLite schema, shared by the reader and the writer."""

import re
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from muforge_export.graph import STATE_KEY
from muforge_export.operators import record_of


def _members(enumeration: type) -> dict[str, int]:
    return {name: code for name, code in vars(enumeration).items() if not name.startswith("_")}


OPERATOR_CODES = _members(schema.BuiltinOperator)
OPERATOR_NAMES = {code: name for name, code in OPERATOR_CODES.items()}
TYPE_CODES = {name.lower(): code for name, code in _members(schema.TensorType).items()}
TYPE_NAMES = {code: name for name, code in TYPE_CODES.items()}

STATE_METADATA = STATE_KEY.encode()
# 1 if the variables of fused recurrent operators outlive a call, and 0 if each call starts anew.
VARIABLES_METADATA = b"muforge_keeps_variables"

_ENUMERATIONS = {
    "padding": _members(schema.Padding),
    "fused_activation_function": _members(schema.ActivationFunctionType),
}


def _snake_case(name: str) -> str:
    return re.sub("([A-Z])", r"_\1", name).lower()


def _empty_table(op: str) -> Any:
    name = record_of(op).options
    return getattr(schema, name + "T")() if name else None


def decode_options(op: str, table: Any) -> dict[str, Any]:
    """Return every field of an operator's options; the defaults where the file has no table."""
    empty = _empty_table(op)
    if empty is None:
        return {}
    options = {}
    for attribute, value in vars(table if type(table) is type(empty) else empty).items():
        key = _snake_case(attribute)
        if key in _ENUMERATIONS:
            value = {code: name for name, code in _ENUMERATIONS[key].items()}[value]
        if value is not None:
            options[key] = tuple(value.tolist()) if isinstance(value, np.ndarray) else value
    return options


def encode_options(op: str, options: dict[str, Any]) -> tuple[int, Any]:
    """Return the type code and the table that hold an operator's options."""
    table = _empty_table(op)
    assert table or not options, f"the record of {op} names no table for its options"
    if table is None or (op == "RESHAPE" and options.get("new_shape") is None):
        return schema.BuiltinOptions.NONE, None
    attributes = {_snake_case(attribute): attribute for attribute in vars(table)}
    for key, value in options.items():
        setattr(
            table, attributes[key], _ENUMERATIONS[key][value] if key in _ENUMERATIONS else value
        )
    return getattr(schema.BuiltinOptions, record_of(op).options), table
