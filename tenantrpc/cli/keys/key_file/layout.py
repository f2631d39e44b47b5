"""A whole file's columns, each with the part that it plays."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

from tenantrpc.cli.keys.key_file import cells
from tenantrpc.cli.keys.key_file.columns import BOOKKEEPING, DELETED_AT, FIELDS, HOLDERS, plain
from tenantrpc.cli.keys.key_file.rows import Row
from tenantrpc.cli.keys.key_file.states import STATE_COLUMNS
from tenantrpc.cli.keys.key_file.summary import Summary, shown
from tenantrpc.cli.keys.key_file.systems import System, recognize
from tenantrpc.cli.keys.key_file.unknown_columns import is_harmless, may_be_secret

Part = Literal["field", "holder", "state", "unenforced", "dropped", "harmless", "secret", "unknown"]

# Ignoring one of these drops the limit, and still lets it disable a key that has nothing left.
_EXHAUSTIBLE = {"remaining", "spend", "rpmlimit"}


class Column(NamedTuple):
    heading: str
    """As a message may repeat it."""
    part: Part
    target: str = ""
    """The field that it fills, or its name in the key's metadata."""
    is_ignored: bool = False
    """Whether it is read only to see if it has ended the key."""


class Layout:
    """Judges the columns by all rows at once, since JSON may leave a row's nulls out."""

    def __init__(self, rows: Sequence[Row], ignored: Iterable[str]) -> None:
        self._headings: dict[str, str] = {}
        self._values: defaultdict[str, list[Any]] = defaultdict(list)
        self._ignored = set(map(plain, ignored)) - {""}
        for row in rows:
            for heading, cell in row.cells:
                self._headings.setdefault(name := plain(heading), heading)
                if (value := cells.unwrapped(cell)) is not None:
                    self._values[name].append(value)
        self.system: System | None = recognize(self._headings.keys())
        self.columns = {name: self._column(name) for name in self._headings}

    def _column(self, name: str) -> Column:
        heading = shown(self._headings[name])
        part, target = self._meaning(name) if self._values[name] or name in FIELDS else ("dropped", "")
        if name not in self._ignored:
            return Column(heading, part, target)
        if (part == "state" and name not in DELETED_AT) or (
            part == "field" and _EXHAUSTIBLE & {name, target}
        ):
            return Column(heading, part, target, is_ignored=True)
        return Column(heading, "dropped")

    def _meaning(self, name: str) -> tuple[Part, str]:
        system = self.system or System(name="", elsewhere="")
        if name in system.unenforced:
            return "unenforced", system.unenforced[name]
        if field := system.fields.get(name) or FIELDS.get(name):
            return "field", field
        if holder := system.holders.get(name) or HOLDERS.get(name):
            return "holder", holder
        if name in STATE_COLUMNS:
            return "state", ""
        if name in BOOKKEEPING or name in system.bookkeeping:
            return "dropped", ""
        if is_harmless(name, self._values[name]):
            return "dropped" if self.system else "harmless", ""
        return "secret" if may_be_secret(name) else "unknown", ""

    def summarize(self, summary: Summary) -> None:
        """Note what holds for the whole file."""
        dropped = []
        for name, column in self.columns.items():
            if all(map(cells.is_empty, self._values[name])):
                continue
            if name in self._ignored and self._may_restrict(name):
                summary.add(
                    "unenforced", f"{column.heading} is ignored, so keys may be wider than they were."
                )
            elif column.part == "dropped":
                dropped.append(column.heading)
            if self.system and name in self.system.groups and len(set(map(str, self._values[name]))) > 1:
                summary.add(
                    "unenforced",
                    f"Keys of more than one {column.heading} now work for the same API. To keep them apart, "
                    "import each set by itself, with its own --scope or organization.",
                )
        if dropped:
            summary.add("dropped", f"{', '.join(dropped)}.")
        if self.system:
            summary.add("unseen", self.system.elsewhere)

    def _may_restrict(self, name: str) -> bool:
        part, target = self._meaning(name)
        return part in ("field", "state", "unenforced", "unknown") and target not in ("name", "start")
