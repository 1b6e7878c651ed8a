"""Recordings, the front end, the decoders and their training."""
