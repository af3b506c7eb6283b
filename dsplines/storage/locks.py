"""Locks between runs, which a dead run does not keep."""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from pathlib import Path
from typing import Any

import locket
import psutil

from dsplines.storage.location import Location

#: How often a lease is renewed, and how long one must stand still to count as dead.
RENEWAL_SECONDS = 3.0
EXPIRY_SECONDS = 30.0


class _FileLock:
    """The operating system's lock, which ends with its process."""

    def __init__(self, location: Location) -> None:
        self._path = Path(location.path)
        self._lock = locket.lock_file(location.path, timeout=0)
        self._inode = -1

    def acquire(self) -> bool:
        while True:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            try:
                self._path.touch()
                self._inode = self._path.stat().st_ino
                self._lock.acquire()
            except locket.LockError:
                return False
            except FileNotFoundError:
                if not self._path.parent.parent.exists():
                    raise
                continue
            # The last holder may have deleted the file just as we opened it.
            if self.is_held():
                return True
            self._lock.release()

    def is_held(self) -> bool:
        try:
            return self._path.stat().st_ino == self._inode
        except FileNotFoundError:
            return False

    def release(self) -> None:
        with contextlib.suppress(OSError):
            if self.is_held():
                self._path.unlink()
        self._lock.release()


class _Lease:
    """A small object that its holder keeps rewriting, for stores that have no locks."""

    def __init__(self, location: Location) -> None:
        self._location = location
        self._holder = {
            "token": uuid.uuid4().hex,
            "host": socket.gethostname(),
            "process": os.getpid(),
            "started": psutil.Process().create_time(),
        }
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def acquire(self) -> bool:
        lease = self._read()
        if lease is not None:
            if self._is_alive(lease):
                return False
            self._location.remove()
        try:
            self._write("create")
        except FileExistsError:
            return False
        if not self.is_held():  # Not every store honours "create".
            return False
        self._renewer.start()
        return True

    def is_held(self) -> bool:
        return bool((self._read() or {}).get("token") == self._holder["token"])

    def release(self) -> None:
        self._released.set()
        self._renewer.join()
        if self.is_held():
            self._location.remove()

    def _read(self) -> dict[str, Any] | None:
        try:
            return dict(json.loads(self._location.read_bytes()))
        except FileNotFoundError:
            return None
        except ValueError:
            return {}

    def _write(self, mode: str) -> None:
        text = json.dumps({**self._holder, "renewed": time.time()})
        self._location.filesystem.pipe_file(self._location.path, text.encode(), mode=mode)

    def _renew(self) -> None:
        while not self._released.wait(RENEWAL_SECONDS):
            # One failed request must not end the renewals; publishing checks the lease again.
            with contextlib.suppress(Exception):
                if not self.is_held():
                    return
                self._write("overwrite")

    def _is_alive(self, lease: dict[str, Any]) -> bool:
        if lease.get("host") == self._holder["host"]:
            try:
                process = psutil.Process(lease["process"])
                same = abs(process.create_time() - lease["started"]) < 2
                return bool(same and process.status() != psutil.STATUS_ZOMBIE)
            except psutil.NoSuchProcess:
                return False
        # Machines' clocks differ, so watch for a renewal and ignore the time written in it.
        deadline = time.monotonic() + EXPIRY_SECONDS
        while time.monotonic() < deadline:
            time.sleep(RENEWAL_SECONDS / 3)
            latest = self._read()
            if latest != lease:
                return latest is not None
        return False


Lock = _FileLock | _Lease


def lock_at(location: Location) -> Lock:
    """Return the kind of lock that works where the file is. One run at a time can hold it.

    `acquire` returns False if a live run has it, `is_held` tells whether it is still this run's,
    and `release` leaves no file behind.
    """
    return _FileLock(location) if location.is_local else _Lease(location)
