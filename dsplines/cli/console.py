"""Standard error: progress bars on a terminal, and plain log lines anywhere else."""

import contextlib
import os
import re
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from dsplines.io.location import redact
from dsplines.pipeline.events import Event, Message, Progress, listen

#: The least time between two log lines about a stage that is under way.
LOG_SECONDS = 10.0

_SECRET_NAME = re.compile("key|secret|token|passw|credential|connection_string|auth", re.IGNORECASE)
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Spell out control characters, so that text from a file cannot drive the terminal."""
    text = text.encode(errors="backslashreplace").decode()
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


class Console:
    """Shows progress, messages and warnings, with credentials taken out."""

    def __init__(self, quiet: bool = False) -> None:
        self.warnings: list[str] = []
        self._quiet = quiet
        self._secrets: set[str] = set()
        self._lock = threading.RLock()
        self._bars: Any = None
        self._bar: Any = None
        self._stage = ""
        self._started = self._logged = 0.0
        self.conceal({name: value for name, value in os.environ.items() if name[:4] == "AWS_"})

    def conceal(self, options: Mapping[str, Any]) -> None:
        """Keep these options' secrets out of all text, where a library's error may quote them."""
        for name, value in options.items():
            if isinstance(value, Mapping):
                self.conceal(value)
            # A very short one would be found inside ordinary words.
            elif _SECRET_NAME.search(name) and isinstance(value, str) and len(value) >= 8:
                self._secrets.add(value)

    def clean(self, text: str) -> str:
        """Make text safe to show or to keep."""
        for secret in sorted(self._secrets, key=len, reverse=True):
            text = text.replace(secret, "***")
        return printable(redact(text))

    def say(self, text: str) -> None:
        """Show a line, unless quiet."""
        if not self._quiet:
            self.alert(text)

    def alert(self, text: str) -> None:
        """Show a line, even when quiet."""
        # A log that is closed or on a full disk is no reason to lose the job.
        with self._lock, contextlib.suppress(OSError):
            print(self.clean(text), file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def attached(self) -> Iterator[None]:
        """Show the pipeline's events and Python's warnings meanwhile."""
        with warnings.catch_warnings(), listen(self._show):
            warnings.showwarning = self._warn
            try:
                yield
            finally:
                self._stop_bars()

    def _warn(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        # Other categories are about the libraries' futures, which the user cannot act on.
        text = self.clean(str(message))
        if category is UserWarning and text not in self.warnings:
            self.warnings.append(text)
            self.alert(f"Warning: {text}")

    def _show(self, event: Event) -> None:
        with self._lock:
            if isinstance(event, Message):
                self.say(event.text)
            elif not self._quiet:
                is_new = event.stage != self._stage
                self._stage = "" if event.done == event.total else event.stage
                (self._draw if sys.stderr.isatty() else self._log)(event, is_new)

    def _log(self, event: Progress, is_new: bool) -> None:
        now = time.monotonic()
        if is_new:
            self._started = now
        line = f"{time.strftime('%H:%M:%S')} {event.stage}: {event.done}/{event.total}"
        if event.done == event.total:
            self.say(f"{line} in {now - self._started:.1f} s")
        elif is_new or now - self._logged >= LOG_SECONDS:
            self._logged = now
            self.say(line)

    def _draw(self, event: Progress, is_new: bool) -> None:
        if is_new:
            from rich import console, progress

            self._stop_bars()
            self._bars = progress.Progress(
                progress.TextColumn("{task.description:<14}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeRemainingColumn(elapsed_when_finished=True),
                console=console.Console(stderr=True),
                redirect_stdout=False,
            )
            self._bar = self._bars.add_task(event.stage, total=event.total)
            self._bars.start()
        self._bars.update(self._bar, completed=event.done)
        if event.done == event.total:
            self._stop_bars()

    def _stop_bars(self) -> None:
        if self._bars is not None:
            self._bars.stop()
            self._bars = None
