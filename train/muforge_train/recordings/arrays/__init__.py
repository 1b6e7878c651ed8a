"""Named arrays, from a file or from Python: which are the signal and the labels."""
