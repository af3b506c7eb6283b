"""Runs the command line as ``python -m dsplines``."""

from dsplines.cli import main

if __name__ == "__main__":
    main(prog_name="dsplines")
