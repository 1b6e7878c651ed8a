"""`muforge study`: compare decoders over subjects, seeds and training schemes."""
