"""The front end in C, and a network that follows a stream of samples."""

from muforge_export.codegen import Schedule
from muforge_export.stream.generate import add_stream
from muforge_export.stream.schedule import StreamOptions, read_schedule

__all__ = ["Schedule", "StreamOptions", "add_stream", "read_schedule"]
