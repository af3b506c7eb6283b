"""Standard error: progress, messages and warnings, in the command line's words."""

import contextlib
import re
import shlex
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from dsplines.errors import DataWarning
from dsplines.options.settings import EVERY
from dsplines.runtime.progress import Display
from dsplines.storage.credentials import conceal

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_FLAGS = {setting.name: setting.flag for setting in EVERY}
_NAME = "|".join(_FLAGS)
_QUOTED = "'[^']*'" + '|"[^"]*"'
# Quoted text is the user's own, and is matched only so that it is passed over.
_OPTION = re.compile(
    rf"(?<!\w)(?:{_QUOTED})"
    rf"|(?<![\w/+?&-])(?P<name>{_NAME})=(?P<value>{_QUOTED}|\([^()]*\)|[\w.+-]*\w)?"
    rf"|^(?P<subject>{_NAME})(?= must )"
)


def with_flags(message: str) -> str:
    """Write the options in one of the library's messages as flags.

    >>> with_flags("'crs=1' is bad: give to_crs=, time='my date' or overwrite=True.")
    "'crs=1' is bad: give --to-crs, --time 'my date' or --overwrite."
    """

    def translate(found: re.Match[str]) -> str:
        name, value = found["name"] or found["subject"], found["value"]
        if name is None:
            return found[0]
        if value in (None, "True"):
            return _FLAGS[name]
        if value == "False":
            return f"--no-{_FLAGS[name][2:]}"
        if value.startswith("("):
            value = value[1:-1].replace(", ", "/").replace("None", "")
        return _FLAGS[name] + " " + shlex.quote(value.strip("'\""))

    return _OPTION.sub(translate, message)


def printable(text: str) -> str:
    """Spell out control characters, so that text from a file cannot drive the terminal."""
    text = text.encode(errors="backslashreplace").decode()
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


class Console:
    """Shows progress, messages and warnings, with credentials taken out."""

    def __init__(self, quiet: bool = False) -> None:
        self._warned: set[str] = set()
        self._quiet = quiet
        self._storage_options: list[Mapping[str, Any]] = []
        self._lock = threading.RLock()

    def conceal(self, options: Mapping[str, Any]) -> None:
        """Keep these options' secrets out of all text, where a library's error may quote them."""
        self._storage_options.append(options)

    def alert(self, text: str) -> None:
        """Show a line, even when quiet."""
        text = printable(conceal(text, {"all": self._storage_options}))
        # A log that is closed or on a full disk is no reason to lose the job.
        with self._lock, contextlib.suppress(OSError):
            print(text, file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def attached(self) -> Iterator[None]:
        """Show the pipeline's events and Python's warnings meanwhile."""
        display = contextlib.nullcontext() if self._quiet else Display(self.alert).attached()
        with warnings.catch_warnings(), display:
            warnings.showwarning = self._warn
            yield

    def _warn(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        # Other categories are about the libraries' futures, which the user cannot act on.
        if category in (DataWarning, UserWarning) and str(message) not in self._warned:
            self._warned.add(str(message))
            self.alert(f"Warning: {with_flags(str(message))}")
