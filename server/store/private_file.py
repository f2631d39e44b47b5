"""Writing a file that holds tenants' data."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from server.settings import SetupError


@contextlib.contextmanager
def private_file(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that only its owner may read. It replaces `path` once it is whole."""
    try:
        if path.exists() and not path.is_file():
            raise SetupError(f"Cannot write {path}: it is not a regular file.")
        descriptor, name = tempfile.mkstemp(".partial", f"{path.name}.", path.parent)
        draft = Path(name)
        try:
            with os.fdopen(descriptor, "wb") as file:
                yield file
                file.flush()
                os.fsync(descriptor)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise SetupError(f"Cannot write {path}: {error.strerror}.") from None
