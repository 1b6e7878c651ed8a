"""What is known about each operator, for the float graph and the TFLite graph alike."""

from muforge_export.operators.record import Operator, Trait
from muforge_export.operators.table import OPERATORS, names_with, record_of

__all__ = ["OPERATORS", "Operator", "Trait", "names_with", "record_of"]
