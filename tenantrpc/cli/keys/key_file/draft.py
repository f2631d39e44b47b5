"""One row on its way to becoming a key."""

from dataclasses import dataclass, field
from typing import Any

from tenantrpc.cli.keys.key_file.summary import Kind

Key = dict[str, Any]


@dataclass
class Draft:
    key: Key = field(default_factory=dict)
    """Fields of `apiKeys.import`, and the facts that have yet to be turned into such."""
    headings: dict[str, str] = field(default_factory=dict)
    """The file's name for each field, to report a fault by."""
    kept: dict[str, Any] = field(default_factory=dict)
    """What joins the key's metadata."""
    unenforced: dict[str, Any] = field(default_factory=dict)
    """The restrictions that no setting here expresses, by column."""
    notes: dict[tuple[Kind, str], None] = field(default_factory=dict)
    is_disabled: bool = False
    has_foreign_permissions: bool = False

    def note(self, kind: Kind, message: str) -> None:
        self.notes[kind, message] = None

    def disable(self, cause: str) -> None:
        self.is_disabled = True
        self.note("disabled", f"{cause}, so it is disabled.")
