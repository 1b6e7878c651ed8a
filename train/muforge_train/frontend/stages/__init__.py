"""Each stage's fitted record, with its NumPy form, beside the recipe stages that fit it."""
