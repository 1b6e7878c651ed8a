"""The refusal that export raises."""


class ModelError(ValueError):
    """A model or its calibration data cannot be used. The message names the cause and the cure."""
