"""The command line: a file per command, each importing its stage only when it runs."""
