"""The command line: flags made from the commands' options, and a file for each printout."""
