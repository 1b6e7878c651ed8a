"""Choosing a decoder and its electrodes, on training data alone."""
