"""Every setting, once: each is a flag of the commands and a key of job files."""

from typing import NamedTuple

from dsplines.options import values
from dsplines.options.values import (
    Reader,
    choice,
    label,
    labels,
    number,
    several,
    switch,
    text,
    whole,
)


class Setting(NamedTuple):
    """A keyword of the Python interface. Its flag is its name with hyphens."""

    name: str
    read: Reader
    #: What the help shows for the value; nothing for a switch.
    placeholder: str
    help: str

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")


_LENGTHS = several(number, (1, 2), "one number, or two as X/Y", "/")
_COUNTS = several(whole, (2,), "two whole numbers, such as 200,100", "/,x")
_SIDES = several(whole, (1, 2), "one or two whole numbers", "/,x")

# fmt: off
REGION = Setting(
    "region", several(number, (4,), "four numbers: WEST/EAST/SOUTH/NORTH"), "W/E/S/N",
    "The extent. Default: the data's bounding box.")

READING = (
    Setting("columns", labels, "X,Y,Z", "Columns by name, or by position counted from 0."),
    Setting("crs", label, "CRS", "The CRS of inputs that state none, such as EPSG:32632."),
    Setting("nodata", labels, "LIST", "Values that mean missing, such as -9999."),
    Setting("delimiter", text, "MARK", "Between text cells: comma, semicolon, tab, space..."),
    Setting("decimal", text, "MARK", "The decimal mark of text: point or comma."),
    Setting("encoding", text, "NAME", "The encoding of text, such as cp1252."),
    Setting("skip_rows", whole, "N", "Lines to pass over at the top of a text file."),
)
TIMES = (
    Setting("time", label, "COLUMN", "Fit one surface for each time in this column, or DATE,TIME."),
    Setting("time_format", text, "FORMAT", "How times are written, such as %d/%m/%Y."),
    Setting("time_step", label, "STEP", "Round the times to this step, such as 10min or 1h."),
)
SELECTING = (
    Setting("weights", label, "COLUMN", "Weights, which multiply squared residuals."),
    Setting("classes", labels, "LIST", "LAS classes to keep, such as 2 or 2,9."),
    Setting("keep_noise", switch, "", "Keep LAS points that are withheld or classed as noise."),
    Setting("to_crs", label, "CRS", "Reproject the points to this CRS."),
    Setting("stations", values.path, "TABLE", "Sites to join to the readings by a shared column."),
    *TIMES,
)
FITTING = (
    Setting("method", choice("auto", "adaptive", "polynomial", "hybrid", "rbf"), "NAME",
            "The local method: auto (the default), adaptive, polynomial, hybrid or rbf."),
    Setting("uncertainty", switch, "", "Fit standard deviations too. A grid of them turns it on."),
    Setting("transform", values.by_variable(choice("log", "sqrt", "angle", "none")), "[NAME=]KIND",
            "Fit the log or the sqrt of the values, or fit them as an angle in degrees."),
    Setting("anchor", values.anchor, "true|JSON", "Fix the cells, whatever the region may be."),
    Setting("cells", _SIDES, "N|NX,NY", "Cells of the triangulation. Default: from the data."),
    Setting("cell_size", _LENGTHS, "SIZE", "The size of a cell, in place of --cells."),
    Setting("continuity", choice(1, 2), "1|2", "Continuous derivatives. Default: 1."),
    Setting("supersmooth", switch, "", "With continuity 2: extra smoothness, and order 7."),
    Setting("averaged", switch, "", "Average the eight patterns. Default: on."),
    Setting("min_points", whole, "N", "A local domain grows until it has this many points."),
    Setting("max_points", whole, "N", "A local domain is thinned to this many points."),
    Setting("robust", switch, "", "Find gross outliers and leave them out."),
    Setting("aspect", values.aspect, "RATIO", "The aspect ratio, for axes in unlike units."),
    Setting("resolution", number, "SIZE", "The finest spacing that the model will be gridded at."),
    Setting("block_cells", whole, "N", "Cells along a block's side; never changes the result."),
)
COVARIATES = Setting(
    "covariates", values.covariates, "NAME[=RASTER]",
    "Explain part of the values by this column or raster. A grid needs the raster.")
ADDITIONS = (
    COVARIATES,
    Setting("breaklines", values.path, "FILE", "Make the surface follow these 3-D lines."),
    Setting("barriers", values.path, "FILE", "Let no local fit see across these lines."),
    Setting("flatten", values.path, "FILE", "Make the surface level within these polygons."),
)
BOUNDS = Setting(
    "bounds", values.by_variable(several(values.bound, (2,), "LOWER/UPPER; one may be empty")),
    "[NAME=]LOW/HIGH", "Keep the values within these limits; 0/ sets a lower one only.")
METHOD = (
    Setting("stretch", number, "X", "Adaptive: the survey varies X times more slowly one way."),
    Setting("angle", number, "DEGREES", "Adaptive: that way, anticlockwise from the x axis."),
    Setting("quick", switch, "", "Adaptive: give dense, even ground a smoothing spline."),
    Setting("exact", switch, "", "Adaptive: the values come from a smooth formula."),
    Setting("degree", whole, "N", "Polynomial, hybrid: start from this degree."),
    Setting("min_singular_value", number, "X", "Polynomial, hybrid: raise it for stiffer fits."),
    Setting("taper", number, "X", "Polynomial: raise it to follow the nearest points more."),
    Setting("condense", switch, "", "Polynomial: replace a crowded cell's points with fewer."),
    Setting("min_singular_value_polynomial", number, "X",
            "Hybrid: raise it for stiffer fits where only a polynomial can be fitted."),
    Setting("kernel", text, "NAME", "Hybrid, RBF: use this kernel, such as tps, mq or gauss."),
    Setting("scale", number, "X", "Hybrid, RBF: the kernel is X domain diameters wide."),
    Setting("separation", number, "X", "RBF: keep knots a diameter over X apart."),
    Setting("interpolate", switch, "", "RBF: solve at the knots, not by least squares."),
    Setting("smoothing", number, "X", "RBF: raise it for noisier data."),
    Setting("patch", whole, "N", "RBF: one interpolation serves this many cells each way."),
    Setting("void_kernel", text, "NAME", "RBF: interpolate across voids with this kernel."),
)
STORE = Setting("store", values.path, "MODEL.zarr", "Keep the fitted model here too.")

GRIDDING = (
    Setting("spacing", _LENGTHS, "S|DX/DY", "The distance between nodes, in the units of x and y."),
    Setting("shape", _COUNTS, "NY,NX", "Rows and columns, in place of --spacing."),
    Setting("like", values.path, "RASTER", "Match this raster's nodes exactly."),
    Setting("registration", choice("pixel", "node"), "pixel|node",
            "Whether the extent runs to pixel edges (default) or to the outer nodes."),
    Setting("variables", values.names, "LIST", "Grid z (the default), slope, uncertainty or more."),
    Setting("max_distance", number, "D", "Blank nodes that are further than this from the data."),
    Setting("mask", values.mask, "FILE|hull", "Blank nodes outside these polygons, or the hull."),
    Setting("z_units", text, "UNIT", "The unit of z, for slopes: m, ft, us-ft..."),
    Setting("chunks", _SIDES, "N|NY,NX", "Nodes along a chunk's sides."),
    Setting("dtype", choice("float32", "float64"), "TYPE", "float32 or float64."),
    Setting("zarr_format", choice(2, 3), "2|3", "Default: 2, which every GDAL reads."),
)
OUTPUT = Setting("output", values.path, "PATH", "Where to write.")

CLUSTER = (
    Setting("workers", whole, "N", "Start N worker processes. Default: threads in this one."),
    Setting("memory_limit", values.size, "SIZE", "Each worker's memory, such as 2GB."),
    Setting("scheduler", text, "ADDRESS", "Run on this Dask scheduler's workers."),
    Setting("scratch", values.path, "FOLDER",
            "Working space that all workers see. Default: beside the output."),
)
OVERWRITE = Setting("overwrite", switch, "", "Replace an earlier output once the new one is whole.")
REPORT = Setting("report", values.path, "FILE.json", "Write a JSON report, even of a failure.")

PLOTTING = (
    Setting("variable", text, "NAME", "The variable to draw. Default: the first."),
    Setting("contours", values.contours, "N|LEVELS", "Draw about N contours, or those listed."),
    Setting("residuals", switch, "", "For a model: draw its residuals and coverage instead."),
    Setting("cmap", text, "NAME", "A Matplotlib colour map."),
)
DERIVATIVE = Setting("derivative", _COUNTS, "DX,DY", "Give this derivative, such as 1,0.")
CONTOURING = (
    Setting("interval", number, "STEP", "Draw a contour at every multiple of this step."),
    Setting("levels", values.levels, "LIST", "Draw contours at these levels."),
)
VALIDATING = (
    Setting("check", values.path, "POINTS", "Measure a saved model's errors at these points."),
    Setting("folds", whole, "N", "Leave out each of N parts of the sites in turn. Default: 5."),
    Setting("scheme", choice("random", "blocks"), "random|blocks",
            "Leave out single sites (the default), or squares of them to judge gaps."),
    Setting("block_size", number, "SIZE", "The side of those squares. Default: ten spacings."),
    Setting("plot", values.path, "OUT.png", "Draw the errors in this picture."),
)
# fmt: on

#: The tables of a job file, and their keys.
FIT_TABLE = (*READING, *SELECTING, REGION, BOUNDS, *FITTING, *ADDITIONS, *METHOD, STORE)
GRID_TABLE = (OUTPUT, REGION, BOUNDS, COVARIATES, *GRIDDING)
EVERY = (
    *FIT_TABLE,
    *GRIDDING,
    *CLUSTER,
    *PLOTTING,
    *CONTOURING,
    *VALIDATING,
    OVERWRITE,
    REPORT,
    DERIVATIVE,
)
