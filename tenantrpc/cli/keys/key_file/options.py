"""The flags of `keys import` that bear on how rows are read."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo


@dataclass(frozen=True, kw_only=True)
class Options:
    scopes: Sequence[str] = ()
    owner: str | None = None
    ignored: Sequence[str] = ()
    zone: tzinfo | None = None
    date_order: str | None = None
    scope_map: Sequence[tuple[str, list[str]]] = ()
    allow_built_in: bool = False
    disable_unenforced: bool = False
    max_age: int | None = None
