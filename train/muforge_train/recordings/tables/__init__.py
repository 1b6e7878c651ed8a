"""Tables: from text to columns, and which of those are EEG, time and labels."""
