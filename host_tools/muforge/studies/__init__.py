"""`muforge study`: compare decoders over subjects, seeds and training schemes."""

from muforge.studies.command import study

__all__ = ["study"]
