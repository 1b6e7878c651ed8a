"""A reader for each family of formats. Each returns a `Recording` of what the file says."""
