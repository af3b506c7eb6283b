"""Every way that points come in.

A reader picks columns (`columns`) and yields raw `Rows`. One `Screen` turns the rows of every
reader into batches of usable points.
"""

from dsplines.io.points.columns import describe_columns
from dsplines.io.points.opening import open_points
from dsplines.io.points.options import ReadOptions
from dsplines.io.points.screening import no_points_error
from dsplines.io.points.table import read_table

__all__ = ["ReadOptions", "describe_columns", "no_points_error", "open_points", "read_table"]
