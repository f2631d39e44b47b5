"""Idempotency-Key: a mutation runs once, and its repeats get the first outcome."""

import contextlib
import hashlib
import re
from collections.abc import Awaitable, Callable
from typing import Any

import orjson

from schemas.errors import ApiError, ErrorKind
from server.auth.caller import Caller, Rights
from server.fairness.slots import ANONYMOUS
from server.ratelimit.spending import Allowance
from server.ratelimit.windows import Window
from server.rpc.context import Context
from server.rpc.idempotency.encryption import CallCipher
from server.rpc.idempotency.records import IdempotencyRecord
from server.store.database import Document

_KEY = re.compile(r"[ -~]{1,255}")
_FREE_REPEATS = (Window(600, 60, "fixed-window", None),)
_LARGEST_REPLY_BYTES = 4 * 1024 * 1024
# The server raises these wherever a call happens to be, so it may have done part of its work.
_CUT_OFF_BY = ("STORE_UNAVAILABLE", "OVERLOADED")


async def run_once(ctx: Context, params: Any, call: Callable[[], Awaitable[Any]]) -> Any:
    """Charge and make `call`, or answer as the first call with this key did. Raises only ApiError.

    `call` counts its own outcome, and returns a dumped result.
    """
    state, name, meter = ctx.request_state, ctx.procedure.name, ctx.runtime.admission.meter
    # A repeat is free, but is work for the store. Past an allowance of repeats, calls are charged first.
    if await _has_no_free_repeats(ctx):
        await _charge(ctx)
    try:
        try:
            keyed = _KeyedCall(ctx, params)
            if earlier := await ctx.runtime.idempotency.begin(keyed.record):
                result = await keyed.repeat(earlier)
                meter.count(state, name, "OK", ctx.charge)
                return result
        except Exception as error:
            failure = state.note_failure(error)
            await meter.count_failure(state, name, failure, ctx.charge)
            raise failure from None
        return await keyed.first(call)
    finally:
        if not (ctx.charge or ctx.procedure.public):
            with contextlib.suppress(ApiError):
                await ctx.runtime.limiter.spend(_free_repeats(ctx), 1)


def _free_repeats(ctx: Context) -> list[Allowance]:
    return [Allowance(f"{ctx.caller.own.ledger_id}/repeats", _FREE_REPEATS)]


async def _has_no_free_repeats(ctx: Context) -> bool:
    """If the counters' store is unavailable, repeats are free: a call with no limits must not need it."""
    with contextlib.suppress(ApiError):
        return (
            not ctx.procedure.public and (await ctx.runtime.limiter.look(_free_repeats(ctx))).remaining <= 0
        )
    return False


async def _charge(ctx: Context) -> None:
    if not (ctx.charge or ctx.procedure.public):
        ctx.charge = await ctx.runtime.admission.admit(ctx.request_state, ctx.procedure)


def _whose(caller: Caller) -> list[str | None]:
    """Return who an Idempotency-Key belongs to. A token has its own, so it cannot use up those of its key.

    So has an operator key on test data, or a rehearsal's reply would answer the live call.
    """
    if caller.is_operator and caller.environment == "test":
        return [caller.key_id, caller.environment]
    return [caller.key_id or caller.owner_id, *([caller.subject] if caller.token else [])]


class _KeyedCall:
    """A call with an Idempotency-Key: the record that it would store, and the cipher of its reply."""

    def __init__(self, ctx: Context, params: Any) -> None:
        state, procedure = ctx.request_state, ctx.procedure
        key = (state.idempotency_key or "").strip()
        if not _KEY.fullmatch(key):
            raise ApiError("INVALID_REQUEST", "Idempotency-Key takes 1 to 255 ASCII characters. Send a UUID.")
        keys, browser = state.credentials.keys, state.credentials.browser
        secret = min(keys, default=(browser and browser.token) or "")
        self._ctx = ctx
        self._rights = None if procedure.public else tuple(ctx.caller.rights)
        self._cipher = cipher = CallCipher(secret, key, procedure.name, procedure.named(params))
        organization_id = ANONYMOUS if procedure.public else ctx.organization_id
        whose = cipher.secret_digest if procedure.public else _whose(ctx.caller)
        self.record = IdempotencyRecord(
            hashlib.sha256(orjson.dumps([organization_id, whose, key])).hexdigest(),
            organization_id,
            {"secret_digest": cipher.secret_digest, "call_digest": cipher.call_digest},
            procedure.atomic,
        )

    async def first(self, call: Callable[[], Awaitable[Any]]) -> Any:
        """Run the call, whose record is stored, and store its outcome."""
        ctx = self._ctx
        ctx.idempotency_record = self.record
        ending: Document | None = {}
        try:
            if ctx.procedure.atomic:
                await self._require_uncommitted()
            await _charge(ctx)
            result = await call()
            ending = self._ending({"result": result})
            return result
        except ApiError as failure:
            ending = self._ending_of(failure)
            raise
        finally:
            is_kept = ctx.has_started and ending is not None and self._has_room_for(ending)
            await ctx.runtime.idempotency.end(self.record, ending if is_kept else None)

    def _has_room_for(self, ending: Document) -> bool:
        """Whether to keep the record. Those that nothing else bounds have a daily allowance.

        They are of a tenant's unmetered built-in calls that changed and charged nothing, so a repeat may run.
        """
        ctx, procedure = self._ctx, self._ctx.procedure
        is_free = procedure.is_built_in and not (procedure.metered or ctx.request_state.for_operator)
        # With no reply, the call was cut off, and may have left an event.
        if not is_free or ctx.must_run_once or "reply" not in ending:
            return True
        stored = ctx.runtime.idempotency.count_today(self.record, ending["reply"] or b"")
        return stored <= ctx.runtime.settings.max_audit_bytes_per_day

    async def _require_uncommitted(self) -> None:
        """Refuse the repeat of a call that committed and lost its reply, before it would be charged again."""
        ctx, state = self._ctx, self._ctx.request_state
        try:
            await ctx.runtime.idempotency.require_uncommitted(self.record)
        except Exception as error:
            failure = state.note_failure(error)
            await ctx.runtime.admission.meter.count_failure(state, ctx.procedure.name, failure, ctx.charge)
            raise failure from None

    def _ending_of(self, failure: ApiError) -> Document | None:
        """Return what to store of a failure. None lets a repeat run, since nothing was done."""
        procedure, reason = self._ctx.procedure, failure.reason
        if reason == "STEP_UP_REQUIRED" or failure.kind.http_status == 429:
            return None
        if failure.kind.http_status >= 500:
            if procedure.atomic or (procedure.is_built_in and reason == "OVERLOADED"):
                return None
            if reason in _CUT_OFF_BY:
                return {}
            if reason != "INTERNAL":
                return None  # Its code asks for another try.
        return self._ending({"error": [reason, failure.message, list(failure.kind), failure.details]})

    def _ending(self, outcome: dict[str, Any]) -> Document:
        encrypted = self._cipher.encrypt(outcome | {"rights": self._rights})
        reply = encrypted if len(encrypted) <= _LARGEST_REPLY_BYTES else None
        return {"reply": reply, "propagates": bool(self._ctx.request_state.propagated_at)}

    async def repeat(self, earlier: Document) -> Any:
        """Return or raise what the call that stored the `earlier` record did."""
        state = self._ctx.request_state
        if earlier["secret_digest"] != self._cipher.secret_digest:
            raise ApiError(
                "IDEMPOTENCY_MISMATCH",
                "This Idempotency-Key was used with another secret of this caller, which alone can read its "
                "result. Repeat the call with that secret, or send a new Idempotency-Key for a new call.",
            )
        if earlier["call_digest"] != self._cipher.call_digest:
            raise ApiError("IDEMPOTENCY_MISMATCH")
        if earlier["is_running"]:
            raise ApiError("IDEMPOTENCY_IN_PROGRESS", retryAfterSeconds=1)
        if "reply" not in earlier:
            raise ApiError("IDEMPOTENCY_INTERRUPTED")
        if earlier["reply"] is None:
            raise ApiError(
                "IDEMPOTENCY_INTERRUPTED",
                "The first call with this Idempotency-Key ran, but its result was too large to keep.",
            )
        if earlier["propagates"]:
            # The first call may itself still be waiting for every process to hear of its change.
            state.propagated_at = await self._ctx.runtime.lease.apply_own_change()
        outcome = self._cipher.decrypt(earlier["reply"])
        if (rights := outcome.get("rights")) and self._ctx.caller.is_narrower_than(Rights(*rights)):
            raise ApiError(
                "SCOPE_MISSING",
                "The first call with this Idempotency-Key ran, but the caller's rights have been narrowed "
                "since. Its outcome is no longer shown.",
            )
        state.more_headers["Idempotent-Replayed"] = "true"
        if "error" in outcome:
            reason, message, kind, details = outcome["error"]
            raise ApiError.restored(reason, ErrorKind(*kind), message, details)
        return outcome["result"]
