"""Columns that switch a key off, under the names that most systems give them."""

from typing import Any, Literal

from tenantrpc.cli.keys.key_file import cells
from tenantrpc.cli.keys.key_file.columns import DELETED_AT, plain

State = Literal["live", "disabled", "deleted"]

_DISABLED = "blocked disabled suspended banned inactive paused locked archived deactivated compromised"
OFF_WORDS: dict[str, State] = {
    **dict.fromkeys(_DISABLED.split(), "disabled"),
    "expired": "disabled",
    "deleted": "deleted",
    "revoked": "deleted",
}
_OFF_FLAGS = {prefix + word: state for word, state in OFF_WORDS.items() for prefix in ("", "is")}
# Not `expiredAt`, which some tables use for a time still to come.
_OFF_TIMES: dict[str, State] = {
    **{word + "at": state for word, state in OFF_WORDS.items() if word != "expired"},
    **dict.fromkeys(DELETED_AT, "deleted"),
}
ON_FLAGS = {"active", "isactive", "isenabled", "valid", "isvalid"}
_STATUSES: dict[str, State] = {"active": "live", "enabled": "live", "valid": "live", **OFF_WORDS}

STATE_COLUMNS = {*_OFF_FLAGS, *_OFF_TIMES, *ON_FLAGS, "status", "state"}


def read_state(column: str, cell: Any) -> State:
    """What a cell of one of `STATE_COLUMNS` says of its key."""
    if column in ON_FLAGS:
        # Blank is off: that is how PHP writes false, and how SQL treats NULL.
        return "live" if cell is not None and cells.boolean(cell) else "disabled"
    if cell is None:
        return "live"
    if column in _OFF_TIMES:
        return _OFF_TIMES[column] if cell else "live"
    if column in _OFF_FLAGS:
        return _OFF_FLAGS[column] if cells.boolean(cell) else "live"
    if state := _STATUSES.get(plain(str(cell))):
        return state
    raise ValueError("This does not say whether the key works. Write active, disabled or revoked")
