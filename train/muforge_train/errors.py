"""The refusal that reading and training raise."""


class DataError(ValueError):
    """Recordings, a recipe or an option cannot be used. The message names cause and cure."""
