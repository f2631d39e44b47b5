"""Rows as the keys that `apiKeys.import` takes. No message repeats a hash, or what may be a secret."""

import json
from collections.abc import Callable, Sequence
from datetime import tzinfo
from typing import Any

from pydantic import ValidationError

from schemas.base import format_time
from schemas.errors import Issue
from schemas.key_import import ImportedKey
from schemas.redaction import excerpt
from schemas.validation import issues_of, unstorable_values
from tenantrpc.cli.key_file import cells
from tenantrpc.cli.key_file.columns import BETTER_AUTH, BOOKKEEPING, ENDED, FIELDS, HOLDERS, plain
from tenantrpc.cli.key_file.rows import Fault, Row
from tenantrpc.cli.key_file.times import read_time

Key = dict[str, Any]

_READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("enabled", "rateLimitEnabled"), cells.boolean),
    **dict.fromkeys(("role", "environment", "rateLimitStrategy"), cells.word),
    **dict.fromkeys(("extraWindows", "quota", "metadata"), cells.structure),
    "scopes": cells.scopes,
    "allowedIps": cells.words,
    "rateLimitMax": cells.integer,
    "rateLimitTimeWindow": cells.milliseconds,
}


class KeyReader:
    """Reads row after row, and gathers every fault, so that one run names them all."""

    def __init__(
        self,
        *,
        scopes: Sequence[str] = (),
        owner: str | None = None,
        ignored: Sequence[str] = (),
        zone: tzinfo | None = None,
        date_order: str | None = None,
    ) -> None:
        self._defaults: Key = {"scopes": list(scopes)} if scopes else {}
        if owner:
            self._defaults["ownerId"] = None if owner == "none" else owner
        self._ignored = BOOKKEEPING | set(map(plain, ignored))
        self._readers = _READERS | {"expiresAt": lambda cell: format_time(read_time(cell, zone, date_order))}
        self._line_of_hash: dict[str, int] = {}
        self._headings: list[dict[str, str]] = []
        self.keys: list[Key] = []
        self.lines: list[int] = []
        self.skipped_lines: list[int] = []
        self.faults: list[Fault] = []

    def read(self, row: Row) -> None:
        named = [(plain(heading), heading, cells.unwrapped(cell)) for heading, cell in row.cells]
        if any(name in ENDED and name not in self._ignored and cell for name, _, cell in named):
            self.skipped_lines.append(row.line)
            return
        key, headings = self._fields(row.line, named)
        if not key.get("name"):
            key["name"] = key.get("start", "Imported key")
        self.keys.append(self._defaults | key)
        self.lines.append(row.line)
        self._headings.append(headings)
        blamed = {fault.column for fault in self.faults[-len(named) :] if fault.line == row.line}
        found = [self.fault_of(issue) for issue in self._issues(len(self.keys) - 1)]
        self.faults += [fault for fault in found if fault.column not in blamed]

    def fault_of(self, issue: Issue) -> Fault:
        """An issue of `apiKeys.import`, by the file's own line and heading."""
        _, index, *path = issue["path"]
        steps = [self._headings[int(index)].get(str(path[0]), path[0]), *path[1:]] if path else []
        return Fault(self.lines[int(index)], ".".join(map(str, steps)) or None, issue["message"])

    def _fields(self, line: int, named: list[tuple[str, str, Any]]) -> tuple[Key, dict[str, str]]:
        from_better_auth = any(name in BETTER_AUTH for name, _, _ in named)
        key: Key = {}
        holders: Key = {}
        headings: dict[str, str] = {}
        for name, heading, cell in named:
            if name in self._ignored and name:
                continue
            field = "hash" if name == "key" and from_better_auth else FIELDS.get(name)
            try:
                if cell is None:
                    if field == "expiresAt":  # Blank is never, and not the importing key's own expiry.
                        key.setdefault(field, None)
                elif name in HOLDERS or (field == "ownerId" and not str(cell).startswith("mem_")):
                    holders[HOLDERS.get(name, "ownerId")] = cells.text(cell)
                elif field is None:
                    self._refuse_column(name, heading, cell)
                elif field in headings:
                    raise ValueError(f"The column {headings[field]} gives {field} too. Remove one of them")
                else:
                    headings[field] = excerpt(heading)
                    key[field] = self._readers.get(field, cells.text)(cell)
            except ValueError as error:
                self.faults.append(Fault(line, excerpt(heading) or None, str(error)))
        if holders and isinstance(key.get("metadata") or {}, dict):
            key["metadata"] = holders | (key.get("metadata") or {})
        return key, headings

    def _refuse_column(self, name: str, heading: str, cell: Any) -> None:
        """Report a column that is not understood.

        Dropping a column unasked could drop an expiry or a limit, and leave a key wider than it was.
        """
        if cell in ([], {}, "[]", "{}"):
            return
        if not name:
            raise ValueError("A cell is under no heading. Name its column, or quote a value with a delimiter")
        self._ignored.add(name)  # Once is enough to say so.
        if name == "key":
            raise ValueError("This may be the secret. If it is its SHA-256 hash, rename the column to hash")
        raise ValueError(
            "A key has no such setting here. Rename the column, or drop it with "
            f"--ignore-column {excerpt(name)}"
        )

    def _issues(self, index: int) -> list[Issue]:
        """Validate a row as the server would.

        Checked here first, so that a secret in the hash column never leaves this machine.
        """
        key, path = self.keys[index], ("keys", index)
        if issues := unstorable_values(key, path):
            return issues
        try:
            digest = ImportedKey.model_validate_json(json.dumps(key), strict=True).hash
        except ValidationError as error:
            return issues_of(error, path)
        if len(key.get("start", "")) > 3 and key["hash"].startswith(key["start"]):
            message = "This begins like the key itself, so it is not a hash. Give its SHA-256 hash"
        elif digest in self._line_of_hash:
            message = f"This hash is also on line {self._line_of_hash[digest]}"
        else:
            self._line_of_hash[digest] = self.lines[index]
            return []
        return [Issue(path=[*path, "hash"], message=message)]
