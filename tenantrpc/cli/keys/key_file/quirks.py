"""The rules by which one system ends or narrows a key, where a column's name alone does not say."""

from collections.abc import Mapping
from typing import Any

from tenantrpc.cli.keys.key_file import cells
from tenantrpc.cli.keys.key_file.columns import plain
from tenantrpc.cli.keys.key_file.draft import Draft
from tenantrpc.cli.keys.key_file.systems import LITELLM, UNKEY, System

Cells = Mapping[str, Any]
"""A row's cells, by their columns' plain names."""

_LIVE_ENVIRONMENTS = ("live", "production", "prod")
_LITELLM_RATES = ("tpmlimit", "tpdlimit", "maxparallelrequests")
_LITELLM_NO_RESTRICTION = {"models": (["all-proxy-models"], ["*"]), "keytype": ("default",)}
_LITELLM_RESTRICTIONS_IN_METADATA = (
    *("model_rpm_limit", "model_tpm_limit", "model_itpm_limit", "model_otpm_limit", "mcp_rpm_limit"),
    *(
        "tag_rpm_limit",
        "guardrails",
        "policies",
        "prompts",
        "enforced_params",
        "allowed_vector_store_indexes",
    ),
    *("allowed_passthrough_routes", "denied_passthrough_routes"),
)
_LITELLM_CREDENTIALS_IN_METADATA = ("logging", "callback_settings", "secret_manager_settings")


def why_no_customers_key(system: System | None, row: Cells) -> str | None:
    """Return a reason to skip the row if it is a credential for the other system, not a customer's key."""
    if system is UNKEY and row.get("forworkspaceid"):
        return "It is a root key, which manages Unkey itself."
    if system is LITELLM and row.get("teamid") == "litellm-dashboard":
        return "It is a session of LiteLLM's dashboard."
    return None


def restriction(column: str, cell: Any) -> Any:
    """Read a cell of one of `System.unenforced`, for the key's metadata. None if it restricts nothing."""
    if column in (*_LITELLM_RATES, "maxbudget"):
        return cells.amount(cell)
    value = cell
    if isinstance(cell, str):
        try:
            value = cells.structure(cell)
        except ValueError:
            value = cells.words(cell) if cell.startswith("{") else cell
    return None if cells.is_empty(value) or value in _LITELLM_NO_RESTRICTION.get(column, ()) else value


def apply_unkey_rules(draft: Draft, row: Cells) -> None:
    if row.get("pendingmigrationid"):
        draft.note("changed", "Unkey had not finished migrating it. It works only if the hash is the key's.")
    # Since Unkey has had this column, a refill with no day is daily.
    if "refillday" in row and draft.key.get("refillInterval") != "month":
        draft.key["refillInterval"] = "month" if row["refillday"] else "day"
    environment = draft.key.get("environment")
    if isinstance(environment, str) and environment not in ("live", "test"):
        draft.kept["environment"] = environment
        chosen = draft.key["environment"] = "live" if environment in _LIVE_ENVIRONMENTS else "test"
        draft.note("changed", f"Its environment became {chosen}. The old name is in its metadata.")


def apply_litellm_rules(draft: Draft, row: Cells) -> None:
    spend = draft.key.pop("spend", 0)
    if plain(draft.headings.get("rateLimitMax", "")) == "rpmlimit":
        draft.key["rateLimitTimeWindow"] = 60_000
    if not all(_exceeds(row.get(name), 0) for name in _LITELLM_RATES):
        draft.disable("Its limit allows no calls")
    if not _exceeds(row.get("maxbudget"), spend):
        draft.disable("It has no budget left")
    if row.get("maxbudget") is not None:
        draft.kept["spend"] = spend
    if isinstance(metadata := draft.key.get("metadata"), dict):
        for name in _LITELLM_RESTRICTIONS_IN_METADATA:
            if metadata.get(name):
                draft.unenforced[name] = metadata.pop(name)
        for name in _LITELLM_CREDENTIALS_IN_METADATA:
            if metadata.pop(name, None):
                draft.note("dropped", f"{name} in its metadata, since that can hold credentials.")


def apply_sanctum_rules(draft: Draft) -> None:
    if "tokenId" not in draft.key:
        draft.note("changed", "It has no id in the file, so it works only without the part up to its |.")


def _exceeds(limit: Any, used: float) -> bool:
    try:
        return limit is None or cells.amount(limit) > used
    except ValueError:
        return True  # `restriction` has reported it, unless its column is ignored.
