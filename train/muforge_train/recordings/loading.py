"""The former place of `reading.loading`, until `muforge.inspection` imports from the new one."""

from muforge_train.recordings.reading.loading import load_recordings, naming

__all__ = ["load_recordings", "naming"]
