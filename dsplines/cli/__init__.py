"""The command line: flags and job files become a Job, which `execution` carries out."""

from dsplines.cli.commands import main

__all__ = ["main"]
