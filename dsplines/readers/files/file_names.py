"""What the names of files say: which hold points, and which belong to another."""

import posixpath
import re
from collections.abc import Sequence

_COMPRESSED = r"(\.(gz|bz2|xz))?$"
#: A folder gives the first of these kinds that it has, since files of the later kinds are likely
#: to be the outlines, notes, copies and grids that go with the points.
_KINDS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"\.(las|laz|parquet|parq|pq|csv|tsv|txt|xyz\w*|pts|dat|asc|ast|m77t|rdb)" + _COMPRESSED,
        r"\.(nc|nc4|cdf|zarr)$",
        r"\.(gpkg|shp|geojson\w?|gpx|dxf|kml|kmz|gml|fgb|mif|tab|geoparquet)$",
        r"\.xls[xm]$",
        r"\.tiff?$",
        r"\.zip$",
    )
]
_SIDE_FILE = re.compile(
    r"^(readme|licen[cs]e|thumbs\.db|~\$)"
    r"|\.(prj|lax|xml|json|toml|md|pdf|html?|png|jpg|log|crc|lock|partial)$",
    re.IGNORECASE,
)
_HIDDEN = re.compile(r"(^|/)(\.(?!z(group|array|attrs)$)|_[a-z_]*$|__MACOSX|_temporary)", re.I)
_SIDECARS = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg"),
    ".mif": (".mid",),
    ".tab": (".dat", ".map", ".id", ".prj"),
    ".tif": (".prj", ".tfw", ".tif.aux.xml"),
    ".tiff": (".prj", ".tfw", ".tiff.aux.xml"),
    ".gml": (),
    ".nc": (),
    ".zip": (),
    ".prj": (),
}
#: Indexes and styles, which are never read.
_IDLE_SIDECARS = (".sbn", ".sbx", ".qix", ".qpj", ".qmd", ".qml", ".ind", ".lax", ".ovr")


def is_hidden(name: str) -> bool:
    """Whether a path within a folder is hidden, or is a program's working file."""
    return _HIDDEN.search(name) is not None


def sidecar_names(name: str) -> list[str]:
    """Return the names of the files that would belong to this one.

    >>> sidecar_names("a.csv.gz"), sidecar_names("b.mif")
    (['a.prj', 'a.csv.prj'], ['b.mid'])
    """
    stem, suffix = posixpath.splitext(re.sub(_COMPRESSED, "", name))
    return [stem + ending for ending in _SIDECARS.get(suffix.lower(), (".prj", suffix + ".prj"))]


def without_sidecars(names: Sequence[str]) -> list[str]:
    """Leave out the files that belong to another of them."""
    owned = {sidecar.lower() for name in names for sidecar in sidecar_names(name)}
    return [
        name
        for name in names
        if name.lower() not in owned and not name.lower().endswith(_IDLE_SIDECARS)
    ]


def choose_files(names: Sequence[str], where: object) -> tuple[list[str], list[str]]:
    """Return the files of points among those of a folder or an archive, and any warning."""
    names = [
        name for name in without_sidecars(names) if not _SIDE_FILE.search(posixpath.basename(name))
    ]
    chosen = next(filter(None, (list(filter(kind.search, names)) for kind in _KINDS)), [])
    grids = (".zarr", ".tif", ".tiff")
    passed = sorted(name for name in set(names) - set(chosen) if not name.endswith(grids))
    warning = (
        f"In {where}, {len(passed)} file(s) of other kinds were not read, such as "
        f"{''.join(passed[:1])}. Name them to have them read."
    )
    return chosen, [warning] if chosen and passed else []
