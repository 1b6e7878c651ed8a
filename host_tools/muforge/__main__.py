"""`python -m muforge` is the `muforge` command."""

from muforge.cli.app import main

if __name__ == "__main__":
    main()
