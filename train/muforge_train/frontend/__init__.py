"""The front end: from raw microvolts to the network's input."""
