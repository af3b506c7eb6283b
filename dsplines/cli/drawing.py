"""The plot command."""

from typing import Any

from dsplines.cli.console import Console
from dsplines.cli.describing import show
from dsplines.cli.paths import check_apart
from dsplines.errors import InputError
from dsplines.io.container import is_model
from dsplines.io.location import Location
from dsplines.io.publish import claim
from dsplines.opening import open as open_field
from dsplines.pipeline.compiling import announce_compiling
from dsplines.pipeline.runner import Runner
from dsplines.plotting import save_plot


def draw(console: Console, options: dict[str, Any], flags: dict[str, Any]) -> None:
    """Save a picture of a model or a grid."""
    storage_options = flags["storage_options"]
    source = Location(flags["path"], storage_options)
    picture = Location(flags["output"], storage_options)
    check_apart([flags["path"]], [flags["output"]])
    if not source.exists():
        raise InputError(f"There is no model or grid at {source}: no such file or folder.")
    with claim(picture, bool(flags["overwrite"])) as output, announce_compiling(Runner()):
        drawn = (
            open_field(source.url, storage_options=storage_options) if is_model(source) else source
        )
        save_plot(drawn, output.draft(), select=flags["select"] or None, **options)
        output.publish()
    console.say(f"Wrote {picture}")
    if flags["as_json"]:
        show({"output": str(picture)}, as_json=True)
