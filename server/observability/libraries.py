"""Telling an app's own files from those of Python and of installed libraries."""

import functools
import os
from pathlib import Path

_STANDARD_LIBRARY = Path(os.__file__).parent


@functools.lru_cache(maxsize=4096)
def is_library_file(file: str) -> bool:
    path = Path(file)
    return path.is_relative_to(_STANDARD_LIBRARY) or not {"site-packages", "dist-packages"}.isdisjoint(
        path.parts
    )
