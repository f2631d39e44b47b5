"""Where an organization's data is. Export and deletion both go by this table.

A new collection belongs in HOLDINGS or in NO_TENANTS_DATA, and a test fails until it is in one.
"""

from enum import Enum, auto
from typing import NamedTuple

from server.audit import AUDIT
from server.auth.account_records import ACCOUNTS, INVITES, MEMBERSHIPS, SESSIONS
from server.auth.records import KEYS, MEMBERS, ORGANIZATIONS, PERSONAS, PLANS
from server.auth.tokens import TOKENS
from server.events.endpoints import WEBHOOKS
from server.events.outbox import OUTBOX
from server.events.rechecks import RECHECKS
from server.jobs.documents import JOBS
from server.jobs.sizes import SIZES
from server.ratelimit.backends.mongo_ledgers import COUNTERS
from server.ratelimit.checkpoints import CHECKPOINTS
from server.records.declarations import APP_RECORDS
from server.records.store import APP_LOCKS, APP_NUMBERS
from server.rpc.idempotency.records import IDEMPOTENCY_RECORDS
from server.services.chat.cascade import CHAT_MESSAGES, CHAT_SESSIONS, CHAT_TURNS, PASSAGES, SOURCES
from server.services.chat.message_limits import MESSAGE_COUNTS
from server.services.keys.staging import IMPORTS, STAGED_KEYS
from server.services.operator.credits import CREDIT_GRANTS
from server.services.statements.reading import DELETED_CUSTOMERS, STATEMENTS
from server.services.webhooks.deliveries import DELIVERIES
from server.services.webhooks.notices import NOTICES
from server.store.deletions import SCHEDULED_DELETIONS
from server.store.indexes.registry import declare_index
from server.usage.billing import BILLING
from server.usage.failures import FAILURES
from server.usage.store import KEY_USAGE, ROLLUPS, SPILLED_USAGE, USAGE

declare_index(MEMBERSHIPS, "organization_id", "_id")
declare_index(SESSIONS, "organization_id", "_id")


class Tie(Enum):
    """How a collection's rows belong to an organization."""

    FIELD = auto()
    """By `organization_id`, which must lead one of the collection's indexes."""
    ITSELF = auto()
    """The row is the organization."""
    NAME = auto()
    """The row's id is made from that of the organization, or of one of its keys or members."""
    ENTRY = auto()
    """By something inside the row. Deletion has a remover for the collection."""
    MEMBERSHIP = auto()
    """The row is a person's, who may be in other organizations too."""
    EXPIRY = auto()
    """The row is made when the organization is deleted, and expires by itself."""


class Holding(NamedTuple):
    collection: str
    line: str | None
    """The `type` of its lines in an export. None leaves the collection out."""
    fields: str = ""
    """All that an export shows of a row. A field that is not named here is never read."""
    order: str = "_id"
    """Fields that never change and follow `organization_id` in an index, so that no row is met twice."""
    tie: Tie = Tie.FIELD


HOLDINGS = (
    Holding(
        ORGANIZATIONS,
        "organization",
        "_id name key_prefix max_keys_per_owner max_keys_per_persona max_keys keys_may_manage_keys "
        "require_organization_header reveal_auth_reasons monthly_message_limit suspended plan_id "
        "limit_overrides billing_anchor credits_granted require_second_factor max_key_lifetime_days "
        "max_secret_age_days disable_unused_after_days created_at",
        tie=Tie.ITSELF,
    ),
    Holding(MEMBERS, "member", "_id name email role active anonymous limits created_at"),
    Holding(MEMBERSHIPS, "signIn", "_id"),
    Holding(SESSIONS, "session", "_id member_id ip user_agent last_seen_at expires_at created_at"),
    Holding(INVITES, "invitation", "_id member_id issuer_type issuer_id expires_at created_at", "member_id"),
    Holding(
        KEYS,
        "key",
        # No lookups: those of an imported key hold part of its hash.
        "_id name start role environment scopes owner_id persona_id enabled rate_limit_enabled "
        "rate_limit_max rate_limit_time_window rate_limit_strategy extra_windows quota allowed_ips metadata "
        "expires_at rotated_at secret_ended_at previous_expires_at revoked_at created_at",
    ),
    Holding(
        KEY_USAGE,
        "keyUsage",
        "_id total_requests last_used_at previous_last_used_at ended_secret_sent_at",
        tie=Tie.NAME,
    ),
    Holding(APP_RECORDS, "record", "_id environment collection version data", "environment collection _id"),
    Holding(APP_NUMBERS, "number", "environment name last"),
    Holding(
        JOBS,
        "job",
        "_id environment name state attempt params done total checkpoint result error created_at finished_at",
    ),
    Holding(PERSONAS, "persona", "_id environment name instructions created_at", "environment _id"),
    Holding(SOURCES, "source", "_id environment persona_id title text created_at", "environment _id"),
    Holding(
        CHAT_SESSIONS,
        "chatSession",
        "_id environment persona_id title started_by subject created_at",
        "environment _id",
    ),
    Holding(
        CHAT_MESSAGES,
        "chatMessage",
        "_id environment persona_id session_id role content mode citations truncated usage created_at",
        "environment persona_id session_id _id",
    ),
    Holding(MESSAGE_COUNTS, "messageCount", "environment month used", "environment month"),
    Holding(
        AUDIT,
        "auditEvent",
        "_id at action actor target_id target_name environment changes ip request_id reason count",
    ),
    Holding(
        USAGE,
        "usage",
        "hour environment key_id procedure outcome refused count units prompt_tokens completion_tokens",
        "hour",
    ),
    Holding(FAILURES, "failedCalls", "key_id reason refused calls", "key_id"),
    # Before the totals, so that a deletion makes the last statement before it removes them.
    Holding(STATEMENTS, "statement", "start end lines", "end"),
    Holding(BILLING, "billing", "hour count refused units prompt_tokens completion_tokens calls", "hour"),
    # A grant's idempotency key is the operator's, and often names a payment.
    Holding(CREDIT_GRANTS, "creditGrant", "_id amount created_at", "idempotency_key"),
    Holding(CHECKPOINTS, "spending", "ledger_id name counter", "organization_id"),
    # No secret, and no more of the URL than its origin.
    Holding(WEBHOOKS, "webhook", "_id origin events description include_test_events enabled created_at"),
    # Nothing but credentials, and the address that each member has too.
    Holding(ACCOUNTS, None, tie=Tie.MEMBERSHIP),
    # Sums of the usage rows.
    Holding(ROLLUPS, None),
    # Credentials too, and replies that only their callers can decrypt.
    Holding(TOKENS, None),
    Holding(IDEMPOTENCY_RECORDS, None),
    # Working state: the sources cut up for search, and answers, imports, counts and deletions under way.
    Holding(IMPORTS, None),
    Holding(STAGED_KEYS, None),
    Holding(PASSAGES, None),
    Holding(CHAT_TURNS, None),
    Holding(APP_LOCKS, None),
    Holding(OUTBOX, None),
    Holding(DELIVERIES, None),
    Holding(NOTICES, None),
    Holding(RECHECKS, None),
    Holding(DELETED_CUSTOMERS, None, tie=Tie.EXPIRY),
    Holding(COUNTERS, None, tie=Tie.NAME),
    Holding(SIZES, None, tie=Tie.NAME),
    Holding(SPILLED_USAGE, None, tie=Tie.ENTRY),
    Holding(SCHEDULED_DELETIONS, None, tie=Tie.ENTRY),
)

# Of a tenant, the change log in `meta` and the journal have only ids and counts, which they drop in time.
NO_TENANTS_DATA = (PLANS, "meta", "counter_journal")


def collections_tied_by(*ties: Tie) -> list[str]:
    return [holding.collection for holding in HOLDINGS if holding.tie in ties]
