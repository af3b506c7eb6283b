"""The plot command."""

from functools import partial
from typing import Any

from dsplines.api.open_model import open as open_spline
from dsplines.cli.info import show
from dsplines.core.events import announce
from dsplines.errors import InputError
from dsplines.evaluate.plot import plot_stored, save_plot
from dsplines.runtime.compiling import announce_compiling
from dsplines.runtime.runner import Runner
from dsplines.storage.container import is_model
from dsplines.storage.location import Location
from dsplines.storage.overlap import check_apart
from dsplines.storage.publish import claim


def draw(options: dict[str, Any], flags: dict[str, Any]) -> None:
    """Save a picture of a model or a grid."""
    storage_options = flags["storage_options"]
    source = Location(flags["path"], storage_options)
    picture = Location(flags["output"], storage_options)
    check_apart([flags["path"]], [flags["output"]])
    if not source.exists():
        raise InputError(f"There is no model or grid at {source}: no such file or folder.")
    with claim(picture, bool(flags["overwrite"])) as output, announce_compiling(Runner()):
        if is_model(source):
            drawer = open_spline(source.url, storage_options=storage_options).plot
            if flags["covariates"]:
                options = options | {"covariates": dict(flags["covariates"])}
        else:
            drawer = partial(plot_stored, source)
        save_plot(partial(drawer, select=flags["select"] or None, **options), output.draft())
        output.publish()
    announce(f"Wrote {picture}")
    if flags["as_json"]:
        show({"output": str(picture)}, as_json=True)
