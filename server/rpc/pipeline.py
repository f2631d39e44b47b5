"""Every check that a call goes through, in order: the caller, then scope, limits and input."""

import asyncio
import contextlib
import logging
from collections.abc import Collection, Sequence
from time import monotonic
from typing import TYPE_CHECKING, Any

from schemas.errors import ApiError
from schemas.redaction import excerpt
from server.auth.authenticator import KeyRefused
from server.auth.caller import Caller
from server.auth.sessions import SessionAuthenticator
from server.auth.throttles import too_many
from server.ratelimit.windows import ledger_id
from server.rpc.context import Context
from server.rpc.exchange import Exchange
from server.rpc.procedure import Procedure
from server.store.database import StoreError

if TYPE_CHECKING:
    from server.runtime import Runtime

log = logging.getLogger(__name__)

UNKNOWN = "(unknown)"
VERIFY = "(verify)"
_EVERY_CALL = (None,)


def as_api_error(error: Exception, request_id: str) -> ApiError:
    """What the client may read of `error`. The rest goes to the log."""
    if isinstance(error, ApiError):
        return error
    log.error("a call failed", exc_info=error, extra={"request_id": request_id})
    return ApiError("STORE_UNAVAILABLE" if isinstance(error, StoreError) else "INTERNAL")


class Pipeline:
    def __init__(self, runtime: "Runtime") -> None:
        self._runtime = runtime
        self._sessions = SessionAuthenticator(runtime.database, runtime.freshness)

    async def admit(self, exchange: Exchange, name: str) -> Context:
        """Check the caller and the scope, and spend the limits. Like `run`, raises only ApiError."""
        procedure = self._runtime.procedures.get(name)
        try:
            if procedure is None:
                await self.authenticate(exchange)
                raise ApiError(
                    "METHOD_NOT_FOUND", f"There is no procedure '{excerpt(name)}'. /openrpc.json lists them."
                )
            if not procedure.public:
                caller = await self.authenticate(exchange)
                _authorize(caller, procedure)
                await self._spend(exchange, caller, procedure.targets, 1)
                if caller.session:
                    await self._runtime.freshness.guard(self._sessions.note_use(caller.session))
            elif procedure.session_only:
                _admit_visitor(exchange)
        except Exception as error:
            raise self._refuse(exchange, procedure.name if procedure else UNKNOWN, error) from None
        return Context(self._runtime, exchange, procedure)

    async def run(self, ctx: Context, params: Any) -> Any:
        """Check the input of an admitted call, and run it."""
        procedure = ctx.procedure
        try:
            result = await self._runtime.freshness.guard(procedure.handler(ctx, *procedure.parse(params)))
            dumped = procedure.dump(result)
        except Exception as error:
            failure = self.note_failure(ctx.exchange, error)
            self.count(ctx.exchange, procedure.name, failure.reason)
            raise failure from None
        self.count(ctx.exchange, procedure.name, "OK")
        return dumped

    async def verify(self, exchange: Exchange, scopes: Sequence[str], cost: int) -> Caller:
        """The same checks for a call that another service will run. A cookie does not count here."""
        try:
            if not exchange.credentials.keys:
                raise ApiError("AUTH_MISSING_KEY")
            caller = await self.authenticate(exchange)
            for scope in scopes:
                caller.require_scope(scope)
            await self._spend(exchange, caller, _EVERY_CALL, cost)
        except Exception as error:
            raise self._refuse(exchange, VERIFY, error) from None
        self.count(exchange, VERIFY, "OK")
        return caller

    async def confirm(self, ctx: Context) -> None:
        """Check the caller again, for a call that has waited since it was admitted."""
        if not ctx.procedure.public:
            _authorize(await self.authenticate(ctx.exchange), ctx.procedure)

    async def authenticate(self, exchange: Exchange) -> Caller:
        """Runs for each call of a batch, since the call before it may have revoked the key."""
        if exchange.refusal:
            raise exchange.refusal
        keys, organization_id, address, _, visit = exchange.credentials
        authenticator = self._runtime.authenticator
        try:
            if not keys:
                if visit is None or visit.token is None:
                    raise ApiError("AUTH_MISSING_KEY")
                visit.require_own_pages()
                checking = self._sessions.check(visit.token, organization_id)
                exchange.caller = await self._runtime.freshness.guard(checking)
                return exchange.caller
            if len(keys) > 1:
                raise ApiError("AUTH_INVALID_KEY", "The request carries two different keys. Send only one.")
            exchange.caller = authenticator.check_warm(
                keys[0], organization_id, address
            ) or await self._runtime.freshness.guard(authenticator.check(keys[0], organization_id, address))
        except Exception as error:
            exchange.refusal = as_api_error(error, exchange.request_id)
            raise exchange.refusal from None
        return exchange.caller

    async def conclude(self, exchange: Exchange) -> None:
        """Get ready to answer: find the rate headers if no call did, and let changes settle."""
        if exchange.standing is None and exchange.credentials.keys:
            with contextlib.suppress(ApiError):
                await self._look_at_limits(exchange)
        if exchange.settled_at:
            while (wait := exchange.settled_at - monotonic()) > 0:
                await asyncio.sleep(wait)

    async def _look_at_limits(self, exchange: Exchange) -> None:
        try:
            caller = await self.authenticate(exchange)
        except KeyRefused as refused:
            if refused.caller is None:
                return
            caller = refused.caller
        if caller.key and caller.windows:
            exchange.standing = await self._runtime.limiter.spend(ledger_id(caller.key), caller.windows, 0)

    async def _spend(
        self, exchange: Exchange, caller: Caller, targets: Collection[str | None], cost: int
    ) -> None:
        windows = [window for window in caller.windows if window.applies_to in targets]
        if windows:
            ledger = ledger_id(caller.key) if caller.key else f"sessions/{caller.owner_id}"
            standing = await self._runtime.limiter.spend(ledger, windows, cost)
            exchange.note_standing(standing)
            if not standing.allowed:
                raise standing.refusal(cost) if caller.key else too_many("calls", standing)

    def note_failure(self, exchange: Exchange, error: Exception) -> ApiError:
        failure = as_api_error(error, exchange.request_id)
        if failure.kind.http_status == 503:
            # Otherwise each call of a batch would wait for the store in turn.
            exchange.refusal = failure
        exchange.retry_after = max(exchange.retry_after, failure.details.get("retryAfterSeconds", 0))
        return failure

    def _refuse(self, exchange: Exchange, name: str, error: Exception) -> ApiError:
        failure = self.note_failure(exchange, error)
        exchange.outcomes.append((name, failure.reason))
        address = exchange.credentials.address
        if isinstance(failure, KeyRefused):
            self._runtime.usage.count_refusal(failure.key, name, failure.cause, address)
        elif exchange.caller and exchange.caller.key and failure.kind.http_status < 500:
            self._runtime.usage.count_refusal(exchange.caller.key, name, failure.reason, address)
        return failure

    def count(self, exchange: Exchange, name: str, outcome: str) -> None:
        exchange.outcomes.append((name, outcome))
        caller = exchange.caller
        if caller and caller.key:
            self._runtime.usage.count(caller.key, name, outcome, previous_secret=caller.uses_previous_secret)


def _admit_visitor(exchange: Exchange) -> None:
    """Signing in needs no cookie yet, but another site must not do it on a visitor's behalf."""
    if exchange.refusal and exchange.refusal.kind.http_status == 503:
        raise exchange.refusal
    if exchange.credentials.visit is None:
        raise ApiError("SESSION_REQUIRED", "This call is for the dashboard's sign-in. Send it with no key.")
    exchange.credentials.visit.require_own_pages()


def _authorize(caller: Caller, procedure: Procedure) -> None:
    if caller.key is None:
        if procedure.name == "apiKeys.verify":
            raise ApiError("AUTH_MISSING_KEY", "apiKeys.verify is for services. Call it with a key.")
    elif procedure.session_only:
        raise ApiError("SESSION_REQUIRED")
    if procedure.scope:
        caller.require_scope(procedure.scope)
    manages_keys = "apiKeys" in procedure.targets and procedure.name != "apiKeys.verify"
    if manages_keys and caller.key and not caller.organization.keys_may_manage_keys:
        raise ApiError("SESSION_REQUIRED", "This organization manages keys in the dashboard only. Sign in.")
