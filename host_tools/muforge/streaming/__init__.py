"""Raw samples through the chip: for `muforge verify`, and live for `muforge stream`."""

from muforge.streaming.verify import verify_stream

__all__ = ["verify_stream"]
