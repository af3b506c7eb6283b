"""Zip archives, whose members are read as if they were the files of a folder."""

import zipfile

from dsplines.errors import InputError
from dsplines.readers.files.file_access import Member, open_file
from dsplines.readers.files.known_formats import choose_files, is_hidden, sidecar_names
from dsplines.readers.files.listing import Entry

MOST_MEMBERS = 10_000
MOST_BYTES = 20 * 10**9
#: Tables of numbers shrink tenfold or so; only a file made to fill a disk shrinks this much.
MOST_RATIO = 200
#: Below this size, no ratio does harm.
_HARMLESS_BYTES = 10**8


def members(entry: Entry) -> dict[str, zipfile.ZipInfo]:
    """List an archive's files by name, and refuse one that is past the limits."""
    try:
        with open_file(entry.location) as file, zipfile.ZipFile(file) as archive:
            found = {item.filename: item for item in archive.infolist() if not item.is_dir()}
    except zipfile.BadZipFile:
        raise InputError(
            f"{entry.location} is a cut-off or damaged zip archive or spreadsheet. Copy it again."
        ) from None
    size = sum(item.file_size for item in found.values())
    limit = min(MOST_BYTES, max(MOST_RATIO * entry.size, _HARMLESS_BYTES))
    if len(found) > MOST_MEMBERS or size > limit:
        raise InputError(
            f"{entry.location} holds {len(found):,} files of {size:,} bytes; the limits for it are "
            f"{MOST_MEMBERS:,} files and {limit:,} bytes. If you trust it, unpack it first."
        )
    if any(item.flag_bits & 1 for item in found.values()):
        raise InputError(f"{entry.location} needs a password: unpack it first.")
    return found


def unpacked(entry: Entry) -> tuple[list[Entry], list[str]]:
    """Return the files of points in an archive, and any warning."""
    if isinstance(entry.location, Member):
        raise InputError(f"{entry.location} is an archive within an archive: unpack it first.")
    found = members(entry)
    visible = sorted(name for name in found if not is_hidden(name))
    chosen, warnings = choose_files(visible, entry.location)
    if not (chosen := chosen or visible * (len(visible) == 1)):
        raise InputError(f"The archive {entry.location} has no files of points: unpack it first.")
    lower = {name.lower(): name for name in found}
    entries = []
    for name in chosen:
        beside = filter(None, (lower.get(other.lower()) for other in sidecar_names(name)))
        sidecars = tuple(Member(entry.location, other) for other in beside)
        entries.append(
            Entry(Member(entry.location, name), found[name].file_size, "", False, sidecars)
        )
    return entries, warnings
