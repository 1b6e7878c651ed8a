"""The front end in C, and a network that follows a stream of samples."""

from muforge_export.codegen import Schedule
from muforge_export.stream.decisions import CAUSE_SPAN, SIGNAL_CAUSES
from muforge_export.stream.generate import add_stream
from muforge_export.stream.options import StreamOptions

__all__ = ["CAUSE_SPAN", "SIGNAL_CAUSES", "Schedule", "StreamOptions", "add_stream"]
