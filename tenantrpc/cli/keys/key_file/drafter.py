"""A row's cells as the draft of a key, each read by the part that its column plays."""

import contextlib
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

from tenantrpc.cli.keys.key_file import cells, limits, quirks
from tenantrpc.cli.keys.key_file.columns import plain
from tenantrpc.cli.keys.key_file.draft import Draft
from tenantrpc.cli.keys.key_file.layout import Column, Layout
from tenantrpc.cli.keys.key_file.options import Options
from tenantrpc.cli.keys.key_file.rows import Fault, Row
from tenantrpc.cli.keys.key_file.states import read_state
from tenantrpc.cli.keys.key_file.summary import Summary, shown
from tenantrpc.cli.keys.key_file.times import read_time

_READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("enabled", "rateLimitEnabled"), cells.boolean),
    **dict.fromkeys(("role", "environment", "rateLimitStrategy"), cells.word),
    **dict.fromkeys(("extraWindows", "quota", "metadata"), cells.structure),
    **dict.fromkeys(("rateLimitMax", "refillAmount", "refillDay", "bucketRefill"), cells.integer),
    **dict.fromkeys(("rateLimitTimeWindow", "bucketInterval"), cells.milliseconds),
    "hash": cells.digest,
    "tokenId": cells.row_id,
    "scopes": cells.scopes,
    "remaining": cells.signed_integer,
    "allowedIps": cells.words,
    "refillInterval": limits.refill_interval,
    "spend": cells.amount,
}
_REFUSALS = {
    "harmless": "A key has no such setting here. Rename the column, or drop it with --ignore-column {name}",
    "secret": "This may be the secret. If it is its SHA-256 hash, rename the column to hash",
    "unknown": "This may end or narrow a key, and no setting has its name. Rename it to the setting that it "
    "means, such as enabled, expiresAt or scopes, or pass --disable-unenforced to disable the keys "
    "that have it",
}


class Drafter:
    def __init__(self, layout: Layout, options: Options, summary: Summary) -> None:
        self._layout = layout
        self._system = layout.system
        self._options = options
        self._summary = summary
        self._refused_columns: set[str] = set()

    def draft(self, row: Row) -> tuple[Draft, list[Fault]]:
        """Read the cells that can be read, and give a fault for each of the others."""
        named = row.named()
        draft, faults = Draft(), []
        for (heading, _), (name, cell) in zip(row.cells, named, strict=True):
            try:
                self._read_cell(draft, name, shown(heading), cell)
            except ValueError as error:
                faults.append(Fault(row.line, shown(heading) or None, str(error)))
        try:
            self._read_age(draft, dict(named))
        except ValueError as error:
            faults.append(Fault(row.line, draft.headings["createdAt"], str(error)))
        return draft, faults

    def _read_cell(self, draft: Draft, name: str, heading: str, cell: Any) -> None:
        column = self._layout.columns[name]
        if column.is_ignored:
            self._read_ignored(draft, name, column, cell)
        elif column.part == "state":
            if read_state(name, cell) != "live":
                draft.disable(f"The column {heading} says that it is off")
        elif cell is None:
            if column.target == "expiresAt":  # Blank is never, and not the importing key's own expiry.
                draft.key.setdefault("expiresAt", None)
        elif column.part == "holder" or (column.target == "ownerId" and not str(cell).startswith("mem_")):
            draft.kept[column.target] = cells.text(cell)
        elif column.part == "field":
            self._read_field(draft, column.target, heading, cell)
        elif column.part == "unenforced":
            if (restriction := quirks.restriction(name, cell)) is not None:
                draft.unenforced[column.target] = restriction
        elif column.part != "dropped" and not cells.is_empty(cell):
            self._read_unknown(draft, name, column)

    def _read_field(self, draft: Draft, field: str, heading: str, cell: Any) -> None:
        if field in draft.headings:
            raise ValueError(
                f"The column {draft.headings[field]} gives {field} too. Merge the two, with the tighter value"
            )
        draft.headings[field] = heading
        if field == "expiresAt":
            draft.key[field] = None if cell == "infinity" else self._time(cell)
        elif field == "lastRefillAt":
            with contextlib.suppress(
                ValueError
            ):  # Without this column no refill is due, which is the stricter reading.
                draft.key[field] = self._time(cell)
        else:
            draft.key[field] = _READERS.get(field, cells.text)(cell)
        # A column named `scopes` was written for this import. An object of actions is Better Auth's form.
        if field == "scopes" and plain(heading) != "scopes":
            draft.has_foreign_permissions = bool(self._system) or isinstance(cells.words(cell), dict)

    def _read_ignored(self, draft: Draft, name: str, column: Column, cell: Any) -> None:
        """Keep a dead key dead, though the column that says so is ignored."""
        if cell is None:
            return
        with contextlib.suppress(ValueError):
            if column.part == "state":
                if read_state(name, cell) != "live":
                    draft.disable(f"The column {column.heading} says that it is off")
            elif column.target == "spend":
                draft.key["spend"] = cells.amount(cell)
            elif cells.signed_integer(cell) <= 0:
                draft.disable(f"The column {column.heading} leaves it no calls")

    def _read_unknown(self, draft: Draft, name: str, column: Column) -> None:
        """Refuse a column that is not understood: to drop it unasked could leave a key wider than it was."""
        if not name:
            raise ValueError("A cell is under no heading. Name its column, or quote a value with a delimiter")
        if column.part == "unknown" and self._options.disable_unenforced:
            draft.disable(f"It has a value in the unknown column {column.heading}")
        elif name not in self._refused_columns:  # Once is enough to say so.
            self._refused_columns.add(name)
            raise ValueError(_REFUSALS[column.part].format(name=name))

    def _time(self, cell: Any) -> datetime:
        if self._options.zone or not self._system:
            return read_time(cell, self._options.zone, self._options.date_order)
        with contextlib.suppress(ValueError):
            return read_time(cell, None, self._options.date_order)
        moment = read_time(cell, UTC, self._options.date_order)
        self._summary.add("defaulted", "Times with no zone are read as UTC. --timezone sets another.")
        return moment

    def _read_age(self, draft: Draft, row: quirks.Cells) -> None:
        """Read when the key was made, where `--max-age` or a first refill counts from then."""
        name = "createdatm" if row.get("createdatm") else "createdat"
        column = self._layout.columns.get(name)
        draft.headings["createdAt"] = column.heading if column else "createdAt"
        if "refillAmount" in draft.key and "lastRefillAt" not in draft.headings:
            with contextlib.suppress(ValueError):
                draft.key["lastRefillAt"] = self._time(row.get(name))
        if self._options.max_age is None:
            return
        if row.get(name) is None:
            raise ValueError("--max-age counts from this time. Give one for every key")
        with contextlib.suppress(OverflowError):
            end = self._time(row[name]) + timedelta(seconds=self._options.max_age)
            draft.key["expiresAt"] = min(end, draft.key.get("expiresAt") or end)
