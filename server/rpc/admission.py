"""Whether a call may run: who is calling, what they may do, and what their limits leave."""

import asyncio
import contextlib
from collections.abc import Collection, Sequence
from time import monotonic

from schemas.errors import ApiError
from server.auth.authenticator import Authenticator, KeyRefused
from server.auth.caller import Caller
from server.auth.lease import CacheLease
from server.auth.limits import ledger_id
from server.auth.sessions import SessionAuthenticator
from server.auth.throttles import too_many
from server.ratelimit.spending import Limiter
from server.rpc.procedure import Procedure
from server.rpc.request_state import RequestState, as_api_error
from server.usage.recorder import UsageRecorder

# What usage, metrics and the log show in place of a procedure's name.
UNKNOWN = "(unknown)"
VERIFY = "(verify)"

_EVERY_CALL = (None,)


class Admission:
    """Lets a call in or refuses it, and counts the outcome. Its checks raise ApiError and nothing else."""

    def __init__(
        self,
        keys: Authenticator,
        sessions: SessionAuthenticator,
        lease: CacheLease,
        limiter: Limiter,
        usage: UsageRecorder,
    ) -> None:
        self._keys = keys
        self._sessions = sessions
        self._lease = lease
        self._limiter = limiter
        self._usage = usage

    async def admit(self, state: RequestState, procedure: Procedure) -> None:
        """Check the caller and the scope, and charge the call to the caller's limits."""
        try:
            if not procedure.public:
                caller = await self.authenticate(state)
                _authorize(caller, procedure)
                await self._spend(state, caller, procedure.targets, 1)
                if caller.session:
                    await self._lease.cancel_on_outage(self._sessions.note_use(caller.session))
            elif procedure.session_only:
                _admit_signed_out_browser(state)
        except Exception as error:
            raise self.refuse(state, procedure.name, error) from None

    async def verify(self, state: RequestState, scopes: Sequence[str], cost: int) -> Caller:
        """Make the checks of `admit` for a call that another service will run. A cookie does not count."""
        try:
            if not state.credentials.keys:
                raise ApiError("AUTH_MISSING_KEY")
            caller = await self.authenticate(state)
            for scope in scopes:
                caller.require_scope(scope)
            await self._spend(state, caller, _EVERY_CALL, cost)
        except Exception as error:
            raise self.refuse(state, VERIFY, error) from None
        self.count(state, VERIFY, "OK")
        return caller

    async def recheck(self, state: RequestState, procedure: Procedure) -> None:
        """Check the caller and the scope again, for a call that has waited since it was admitted."""
        if not procedure.public:
            _authorize(await self.authenticate(state), procedure)

    async def authenticate(self, state: RequestState) -> Caller:
        """Return the caller, or raise ApiError.

        It runs for each call of a batch, since the call before may have revoked the key.
        """
        if state.refusal:
            raise state.refusal
        keys, organization_id, address, _, browser = state.credentials
        try:
            if not keys:
                if browser is None or browser.token is None:
                    raise ApiError("AUTH_MISSING_KEY")
                browser.require_same_origin()
                checking = self._sessions.check(browser.token, organization_id)
                state.caller = await self._lease.cancel_on_outage(checking)
                return state.caller
            if len(keys) > 1:
                raise ApiError("AUTH_INVALID_KEY", "The request carries two different keys. Send only one.")
            state.caller = self._keys.check_cached(
                keys[0], organization_id, address
            ) or await self._lease.cancel_on_outage(self._keys.check(keys[0], organization_id, address))
        except Exception as error:
            state.refusal = as_api_error(error, state.request_id)
            raise state.refusal from None
        return state.caller

    async def prepare_reply(self, state: RequestState) -> None:
        """Find the rate headers if no call did, and wait until every process has the request's changes."""
        if state.rate_limit is None and state.credentials.keys:
            with contextlib.suppress(ApiError):
                await self._read_rate_limit(state)
        if state.propagated_at:
            while (wait := state.propagated_at - monotonic()) > 0:
                await asyncio.sleep(wait)

    async def _read_rate_limit(self, state: RequestState) -> None:
        try:
            caller = await self.authenticate(state)
        except KeyRefused as refused:
            if refused.caller is None:
                return
            caller = refused.caller
        if caller.key and caller.windows:
            state.rate_limit = await self._limiter.spend(ledger_id(caller.key), caller.windows, 0)

    async def _spend(
        self, state: RequestState, caller: Caller, targets: Collection[str | None], cost: int
    ) -> None:
        windows = [window for window in caller.windows if window.applies_to in targets]
        if windows:
            ledger = ledger_id(caller.key) if caller.key else f"sessions/{caller.owner_id}"
            status = await self._limiter.spend(ledger, windows, cost)
            state.note_rate_limit(status)
            if not status.allowed:
                raise status.refusal(cost) if caller.key else too_many("calls", status)

    def refuse(self, state: RequestState, name: str, error: Exception) -> ApiError:
        """Count a call that was turned away, and return the error to send."""
        failure = state.note_failure(error)
        state.outcomes.append((name, failure.reason))
        address = state.credentials.address
        if isinstance(failure, KeyRefused):
            self._usage.count_refusal(failure.key, name, failure.cause, address)
        elif state.caller and state.caller.key and failure.kind.http_status < 500:
            self._usage.count_refusal(state.caller.key, name, failure.reason, address)
        return failure

    def count(self, state: RequestState, name: str, outcome: str) -> None:
        """Count a call that ran. `outcome` is OK, or the reason of its error."""
        state.outcomes.append((name, outcome))
        caller = state.caller
        if caller and caller.key:
            self._usage.count(caller.key, name, outcome, previous_secret=caller.uses_previous_secret)


def _admit_signed_out_browser(state: RequestState) -> None:
    """Let a browser sign in. That needs no cookie yet, but another site must not do it on its behalf."""
    if state.refusal and state.refusal.kind.http_status == 503:
        raise state.refusal
    if state.credentials.browser is None:
        raise ApiError("SESSION_REQUIRED", "This call is for the dashboard's sign-in. Send it with no key.")
    state.credentials.browser.require_same_origin()


def _authorize(caller: Caller, procedure: Procedure) -> None:
    if caller.key is None:
        if procedure.key_only:
            raise ApiError("AUTH_MISSING_KEY", f"{procedure.name} is for services. Call it with a key.")
    elif procedure.session_only:
        raise ApiError("SESSION_REQUIRED")
    if procedure.scope:
        caller.require_scope(procedure.scope)
    if procedure.manages_keys and caller.key and not caller.organization.keys_may_manage_keys:
        raise ApiError("SESSION_REQUIRED", "This organization manages keys in the dashboard only. Sign in.")
