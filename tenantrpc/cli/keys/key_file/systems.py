"""The systems whose key tables are recognized as exported, and what their own columns mean."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field

from tenantrpc.cli.keys.key_file.columns import plain


def _names(text: str) -> frozenset[str]:
    return frozenset(map(plain, text.split()))


def _spellings(text: str) -> dict[str, str]:
    return {plain(name): name for name in text.split()}


def _meanings(**by_column: str) -> dict[str, str]:
    return {plain(column): meaning for column, meaning in by_column.items()}


@dataclass(frozen=True, kw_only=True)
class System:
    name: str
    hash_column: str = "hash"
    signature: Set[str] = frozenset()
    """The columns by which this system's table is recognized."""
    signs_needed: int = 2
    fields: Mapping[str, str] = field(default_factory=dict)
    """A field of `apiKeys.import`, or a fact that `limits` turns into some, for each column."""
    holders: Mapping[str, str] = field(default_factory=dict)
    """The name in the key's metadata for each column that says whose key it is."""
    unenforced: Mapping[str, str] = field(default_factory=dict)
    """Columns that restrict a key in a way that no setting here can, each as the system spells it."""
    bookkeeping: Set[str] = frozenset()
    groups: Set[str] = frozenset()
    """Columns that divide the keys into sets, each of which was valid for another API."""
    elsewhere: str
    """What ends or narrows a key from outside this table."""


BETTER_AUTH = System(
    name="Better Auth",
    hash_column="key",
    signature=_names("requestCount refillInterval lastRefillAt lastRequest"),
    signs_needed=1,
    fields=_meanings(
        key="hash", refillInterval="refillInterval", refillAmount="refillAmount", lastRefillAt="lastRefillAt"
    ),
    holders=_meanings(organizationId="organizationId"),
    groups=_names("configId"),
    elsewhere="Better Auth keeps bans in its user table, so a banned user's keys work here.",
)

UNKEY = System(
    name="Unkey",
    signature=_names(
        "key_auth_id workspace_id for_workspace_id remaining_requests refill_day pending_migration_id "
        "created_at_m deleted_at_m ratelimit_type ratelimit_async"
    ),
    fields=_meanings(
        refill_interval="refillInterval",
        refill_amount="refillAmount",
        refill_day="refillDay",
        ratelimit_refill_rate="bucketRefill",
        ratelimit_refill_interval="bucketInterval",
    ),
    bookkeeping=_names("pk total_uses ratelimit_type for_workspace_id"),
    groups=_names("key_auth_id workspace_id"),
    elsewhere="Unkey keeps rate limits, permissions, roles, identities' limits, IP allowlists, and whether "
    "an API or workspace is still active, in other tables.",
)

LITELLM = System(
    name="LiteLLM",
    hash_column="token",
    signature=_names(
        "key_name key_alias soft_budget_cooldown spend model_spend max_budget rpm_limit tpm_limit"
    ),
    fields=_meanings(
        token="hash", key_alias="name", key_name="start", rpm_limit="rateLimitMax", spend="spend"
    ),
    holders=_meanings(
        team_id="teamId",
        organization_id="organizationId",
        org_id="organizationId",
        project_id="projectId",
        agent_id="agentId",
    ),
    unenforced=_spellings(
        "models permissions allowed_routes key_type allowed_cache_controls policies access_group_ids "
        "object_permission_id object_permission max_parallel_requests tpm_limit tpd_limit max_budget "
        "budget_duration budget_id budget_limits model_max_budget litellm_budget_table"
    ),
    bookkeeping=_names(
        "soft_budget_cooldown total_spend model_spend aliases config router_settings budget_fallbacks "
        "budget_reset_at created_by updated_by settings_updated_at last_active rotation_count auto_rotate "
        "rotation_interval last_rotation_at key_rotation_at team_alias deleted_by deleted_by_api_key "
        "litellm_changed_by"
    ),
    elsewhere="LiteLLM keeps the blocks, budgets and limits of teams, users, projects and organizations in "
    "other tables.",
)

SANCTUM = System(
    name="Laravel Sanctum",
    hash_column="token",
    signature=_names("tokenable_type tokenable_id abilities"),
    fields=_meanings(token="hash", id="tokenId", abilities="scopes"),
    holders=_meanings(tokenable_type="tokenableType", tokenable_id="tokenableId"),
    elsewhere="Sanctum also refuses the tokens of deleted users, and those older than `expiration` in "
    "config/sanctum.php. If that is set, pass it as --max-age.",
)

_SIGNS_BESIDE_A_RENAMED_HASH = 3


def recognize(columns: Set[str]) -> System | None:
    """The system that has these columns, which are given by their plain names."""
    # Unkey is first, since it shares the names of its refill columns with Better Auth.
    for system in (UNKEY, LITELLM, SANCTUM, BETTER_AUTH):
        needed = system.signs_needed if system.hash_column in columns else _SIGNS_BESIDE_A_RENAMED_HASH
        if len(system.signature & columns) >= needed:
            return system
    return None
