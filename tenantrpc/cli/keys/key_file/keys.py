"""Rows as the keys that `apiKeys.import` takes. No message repeats a hash, or what may be a secret."""

import contextlib
import json
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from pydantic import ValidationError

from schemas.base import format_time
from schemas.errors import Issue
from schemas.key_import import ImportedKey
from schemas.validation import issues_of, unstorable_values
from tenantrpc.cli.keys.key_file import limits, quirks, rights
from tenantrpc.cli.keys.key_file.draft import Draft, Key
from tenantrpc.cli.keys.key_file.drafter import Drafter
from tenantrpc.cli.keys.key_file.layout import Layout
from tenantrpc.cli.keys.key_file.options import Options
from tenantrpc.cli.keys.key_file.rows import Fault, Row
from tenantrpc.cli.keys.key_file.states import read_state
from tenantrpc.cli.keys.key_file.summary import Summary, shown
from tenantrpc.cli.keys.key_file.systems import LITELLM, SANCTUM, UNKEY

_LONGEST_LABELS = {"name": 200, "start": 24}


class KeyReader:
    """Reads a file's rows one by one, and gathers every fault, so that one run names them all."""

    def __init__(self, rows: Sequence[Row], options: Options) -> None:
        self._options = options
        self._layout = Layout(rows, options.ignored)
        self._system = self._layout.system
        self._scope_map: dict[str, list[str]] = {}
        for permission, scopes in options.scope_map:
            self._scope_map.setdefault(permission, []).extend(scopes)
        self._line_of_hash: dict[str, int] = {}
        self._headings: list[dict[str, str]] = []
        self.keys: list[Key] = []
        self.lines: list[int] = []
        self.skipped_lines: list[int] = []
        self.faults: list[Fault] = []
        self.summary = Summary(self._system.name if self._system else None)
        self._layout.summarize(self.summary)
        self._drafter = Drafter(self._layout, options, self.summary)

    def read(self, row: Row) -> None:
        named = row.named()
        if cause := self._why_left_out(named):
            self.skipped_lines.append(row.line)
            self.summary.add("leftOut", cause, row.line)
            return
        draft, faults = self._drafter.draft(row)
        self._translate(draft, dict(named))
        self.keys.append(self._finished(draft))
        self.lines.append(row.line)
        self._headings.append(draft.headings)
        for kind, message in draft.notes:
            self.summary.add(kind, message, row.line)
        blamed = {fault.column for fault in faults}
        found = [self.fault_of(issue) for issue in self._issues(len(self.keys) - 1)]
        self.faults += faults + [fault for fault in found if fault.column not in blamed]

    def fault_of(self, issue: Issue) -> Fault:
        """An issue of `apiKeys.import`, by the file's own line and heading."""
        _, index, *path = issue["path"]
        steps = [self._headings[int(index)].get(str(path[0]), path[0]), *path[1:]] if path else []
        return Fault(self.lines[int(index)], shown(".".join(map(str, steps))) or None, issue["message"])

    def _why_left_out(self, named: list[tuple[str, Any]]) -> str | None:
        for name, cell in named:
            column = self._layout.columns[name]
            with contextlib.suppress(ValueError):
                if column.part == "state" and not column.is_ignored and read_state(name, cell) == "deleted":
                    return "It is marked as deleted or revoked."
        return quirks.why_no_customers_key(self._system, dict(named))

    def _translate(self, draft: Draft, row: quirks.Cells) -> None:
        system, options = self._system, self._options
        if system is UNKEY:
            quirks.apply_unkey_rules(draft, row)
        elif system is LITELLM:
            quirks.apply_litellm_rules(draft, row)
        elif system is SANCTUM:
            quirks.apply_sanctum_rules(draft)
        if system:
            limits.carry_rate_limit(draft)
            _shorten_labels(draft)
            if not options.allow_built_in:
                rights.withhold_role(draft)
        limits.carry_credits(draft)
        rights.translate_scopes(draft, self._scope_map, built_in=options.allow_built_in)
        for name in draft.unenforced:
            if options.disable_unenforced:
                draft.disable(f"Its {name} cannot be enforced")
            else:
                draft.note("unenforced", f"Its {name}, which is kept in metadata.unenforced.")

    def _finished(self, draft: Draft) -> Key:
        """The key, with the defaults filled in or noted."""
        key, options = draft.key, self._options
        if key.get("enabled") is False:
            draft.note("disabled", "It was disabled, and stays so.")
        if draft.is_disabled:
            key["enabled"] = False
        if expiry := key.get("expiresAt"):
            key["expiresAt"] = format_time(expiry)
            if expiry <= datetime.now(UTC):
                draft.note("disabled", "It has expired.")
        kept = draft.kept | ({"unenforced": draft.unenforced} if draft.unenforced else {})
        if kept and isinstance(key.get("metadata") or {}, dict):
            key["metadata"] = kept | (key.get("metadata") or {})
        if not key.get("name"):
            key["name"] = key.get("start", "Imported key")
        if options.owner:
            key.setdefault("ownerId", None if options.owner == "none" else options.owner)
        if "scopes" not in key and options.scopes:
            key["scopes"] = list(options.scopes)
            draft.note("defaulted", "It names no scopes, so it gets those of --scope.")
        elif "scopes" not in key:
            draft.note("defaulted", "It names no scopes, so it gets a new key's. --scope sets others.")
        if key.get("rateLimitEnabled", True):
            if "rateLimitMax" not in key:
                draft.note("defaulted", "It has no rate limit, so it gets the default: 1,000 calls an hour.")
            elif "rateLimitTimeWindow" not in key:
                draft.note("defaulted", "Its rate limit has no window, so it gets the default: an hour.")
        return key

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


def _shorten_labels(draft: Draft) -> None:
    for field, longest in _LONGEST_LABELS.items():
        if isinstance(label := draft.key.get(field), str) and len(label) > longest:
            draft.key[field] = label[:longest]
            draft.note("changed", f"Its {field} was cut to {longest} characters.")
