"""Studies: models x subjects x seeds under training schemes, and their statistics."""
