"""Raw samples through the chip: for `muforge verify`, and live for `muforge stream`."""
