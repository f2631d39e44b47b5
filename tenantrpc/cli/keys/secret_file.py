"""A file that holds one key, and the note beside it that lets a rotation survive a crash."""

import contextlib
import fcntl
import glob
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from server.settings import SetupError
from server.store.private_file import private_file
from tenantrpc.cli.common.failures import Failure

_LONGEST_KEY = 512


class Unfinished(NamedTuple):
    """A rotation that was begun, and may or may not have reached the server."""

    key_id: str
    start: str
    """The key's `start` before it."""
    idempotency_key: str


class SecretFile:
    """Made by `locked`. The note is also the lock, which the system drops however its holder ends."""

    def __init__(self, path: Path, note: int) -> None:
        self.path = path
        self._note = note

    def read(self) -> str | None:
        """The key in the file. None if the file is missing or empty."""
        if not self.path.exists():
            return None
        if not self.path.is_file():
            raise Failure(f"{self.path} is not a regular file.")
        with self.path.open("rb") as file:
            text = file.read(2 * _LONGEST_KEY).decode("utf-8-sig", "replace").strip()
        # An imported key may end in `=`, but NAME=value is a file of settings.
        if (
            len(text) > _LONGEST_KEY
            or not (text.isascii() and text.isprintable())
            or set(text.rstrip("=")) & set("= ")
        ):
            raise Failure(
                f"{self.path} holds more than a key, and would be replaced. Give the key its own file."
            )
        return text or None

    @contextlib.contextmanager
    def replacing(self) -> Iterator[BinaryIO]:
        """Yield what becomes the file, whole and with mode 600, unless the block raises."""
        with private_file(self.path) as draft:
            os.fchmod(draft.fileno(), 0o600)
            # Root's cron must not take the file away from the service that reads it.
            if self.path.exists() and (old := self.path.stat()).st_uid != os.geteuid():
                os.fchown(draft.fileno(), old.st_uid, old.st_gid)
            yield draft
        self._sync_folder()

    def unfinished(self) -> Unfinished | None:
        try:
            return Unfinished(*json.loads(os.pread(self._note, 4096, 0)))
        except (ValueError, TypeError):
            # Empty, or cut short before anything was sent.
            return None

    def note(self, rotation: Unfinished | None) -> None:
        os.ftruncate(self._note, 0)
        if rotation:
            os.pwrite(self._note, json.dumps(rotation).encode(), 0)
            os.fsync(self._note)
            self._sync_folder()

    def _sync_folder(self) -> None:
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[SecretFile]:
    """Wait until no other run works on the file, and yield it. A symbolic link stays one."""
    path = Path(os.path.realpath(path))
    note_path = path.parent / f".{path.name}.rotating"
    try:
        note = _lock(note_path)
        file = SecretFile(path, note)
        try:
            for draft in path.parent.glob(f"{glob.escape(path.name)}.????????.partial"):
                draft.unlink()
            yield file
        finally:
            if file.unfinished() is None:
                note_path.unlink(missing_ok=True)
            os.close(note)
    except OSError as error:
        raise Failure(f"Cannot use {path}: {error.strerror}.") from None
    except SetupError as error:
        raise Failure(str(error)) from None


def _lock(path: Path) -> int:
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        # The run that was waited for may have deleted it.
        if os.fstat(descriptor).st_nlink:
            return descriptor
        os.close(descriptor)
