"""Where a long reply waits until it is sent: in a temporary file, not in memory."""

import logging
import tempfile
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import orjson

from schemas.errors import ApiError
from server.fairness.slots import TenantSlots

log = logging.getLogger(__name__)

MEMORY_BYTES = 128 * 1024

_READ_BYTES = 128 * 1024
# JSON never holds this byte, so it can show where other text is to be inserted.
_MARK = b"\0"

Piece = bytes | range
"""Part of a reply: its bytes, or where they are in the file."""


class Spool:
    """The encoded pieces of one request's reply. The first MEMORY_BYTES stay in memory."""

    def __init__(self, slots: TenantSlots) -> None:
        self.bytes_on_disk = 0
        self._slots = slots
        self._bytes_in_memory = 0
        self._file: BinaryIO | None = None
        self._spliced: list[list[Piece]] = []

    def keep(self, text: bytes) -> list[Piece]:
        """Store encoded JSON, and return it as pieces. Each `placeholder` in it is replaced by its pieces."""
        pieces: list[Piece] = []
        for position, part in enumerate(text.split(_MARK)):
            pieces += self._spliced[int(part)] if position % 2 else [self._store(part)]
        return pieces

    def placeholder(self, pieces: list[Piece]) -> orjson.Fragment:
        """A value that stands for `pieces` in JSON that is then given to `keep`."""
        self._spliced.append(pieces)
        return orjson.Fragment(b"%b%d%b" % (_MARK, len(self._spliced) - 1, _MARK))

    def read(self, pieces: Iterable[Piece]) -> Iterator[bytes]:
        for piece in pieces:
            if isinstance(piece, bytes):
                yield piece
                continue
            assert self._file is not None
            for start in piece[::_READ_BYTES]:
                self._file.seek(start)
                yield self._file.read(min(_READ_BYTES, piece.stop - start))

    def close(self) -> None:
        self._slots.unsent_bytes -= self.bytes_on_disk
        self.bytes_on_disk = 0
        if self._file:
            self._file.close()

    def _store(self, text: bytes) -> Piece:
        # Short pieces always fit, so that an error can be sent when the disk is what failed.
        if self._bytes_in_memory + len(text) <= MEMORY_BYTES or len(text) < 1024:
            self._bytes_in_memory += len(text)
            return text
        start = self.bytes_on_disk
        try:
            # The file has no name and is private to this user. It is unbuffered, so a full disk fails here.
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            self._file.seek(start)
            rest = memoryview(text)
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError:
            log.exception("cannot write a long reply to the temporary folder; check TMPDIR and its disk")
            raise ApiError(
                "OVERLOADED", "The server has no room for so long a reply. Ask for less."
            ) from None
        self.bytes_on_disk += len(text)
        self._slots.unsent_bytes += len(text)
        return range(start, self.bytes_on_disk)
