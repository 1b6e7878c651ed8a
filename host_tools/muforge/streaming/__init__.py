"""Raw samples through the chip: for `muforge verify`, and live for `muforge stream`."""

from muforge.streaming.live import stream
from muforge.streaming.verify import verify_stream

__all__ = ["stream", "verify_stream"]
