"""Whether a call may run: who is calling, what they may do, and what their limits leave."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Sequence
from time import monotonic

from schemas.errors import ApiError
from schemas.operator_scopes import READ_TENANTS, WRITE_TENANTS
from server.auth.authenticator import Authenticator, KeyRefused
from server.auth.caller import Caller
from server.auth.lease import CacheLease
from server.auth.sessions import SessionAuthenticator, lacks_second_factor
from server.fairness.slots import ANONYMOUS
from server.rpc.meter import Meter
from server.rpc.operator_rights import authorize_operator
from server.rpc.procedure import Procedure
from server.rpc.request_state import Charge, RequestState

# What usage, metrics and the log show in place of a procedure's name.
UNKNOWN = "(unknown)"
VERIFY = "(verify)"

_EVERY_CALL = (None,)
# Any visitor of a web page holds a token, and must not empty its organization's credits in one call.
_TOKENS_COST = 100


class Admission:
    """Lets a call in or refuses it. Its checks raise ApiError and nothing else."""

    def __init__(
        self, keys: Authenticator, sessions: SessionAuthenticator, lease: CacheLease, meter: Meter
    ) -> None:
        self.meter = meter
        self._keys = keys
        self.sessions = sessions
        self._lease = lease
        self.in_flight: Counter[str] = Counter()
        """Each organization's requests that have not been answered in full."""

    async def admit(
        self, state: RequestState, procedure: Procedure, *, charges: bool = True
    ) -> Charge | None:
        """Check the caller and the scope, and charge the call. A public call has no charge.

        With `charges=False` nothing is charged, so admit the call again before it really runs.
        """
        try:
            if procedure.public:
                if procedure.session_only:
                    _admit_signed_out_browser(state)
                elif procedure.heavy:
                    await self.identify(state)
                if procedure.address_limit:
                    await self.meter.charge_address(state, procedure.name, *procedure.address_limit)
                return None
            caller = await self.authenticate(state)
            _authorize(caller, procedure)
            if caller.session:
                await self._lease.cancel_on_outage(self.sessions.note_use(caller.session))
            if not charges:
                return None
            if procedure.metered and caller.shared:
                self.meter.take_slot(state, caller)
            return await self.meter.charge(
                state, caller, procedure.name, procedure.targets, procedure.cost, metered=procedure.metered
            )
        except Exception as error:
            raise self.refuse(state, procedure.name, error) from None

    async def verify(
        self, state: RequestState, scopes: Sequence[str], cost: int, *, is_cost_trusted: bool
    ) -> Caller:
        """Make the checks of `admit` for a call that another service will run. A cookie does not count.

        The cost is not trusted where the sender of the key may have chosen it.
        """
        charge = None
        try:
            if not state.credentials.keys:
                raise ApiError("AUTH_MISSING_KEY")
            caller = await self.authenticate(state)
            if caller.is_operator:
                # Nothing says what the other service will do.
                caller.require_operator_scope(WRITE_TENANTS)
            for scope in scopes:
                caller.require_scope(scope)
            if caller.token and cost > _TOKENS_COST and not is_cost_trusted:
                message = (
                    f"A token may be charged at most {_TOKENS_COST} here. Charge more with apiKeys.verify."
                )
                raise ApiError("CEILING_EXCEEDED", message, field="cost")
            if cost:
                charge = await self.meter.charge(state, caller, VERIFY, _EVERY_CALL, cost, metered=True)
            else:
                await self.meter.look(state, caller, _EVERY_CALL)
        except Exception as error:
            raise self.refuse(state, VERIFY, error) from None
        self.meter.count(state, VERIFY, "OK", charge)
        return caller

    async def has_few_slots(self, state: RequestState) -> bool:
        """Whether the caller's plan bounds its concurrent calls."""
        with contextlib.suppress(ApiError):
            if state.credentials.are_given:
                limits = (await self.authenticate(state)).organization.limits
                return bool(limits and limits.max_concurrent_calls)
        return False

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
        keys, organization_id, address, _, _, _ = state.credentials
        try:
            # An operator's key always takes the full check below.
            is_plain = len(keys) == 1 and not state.for_operator
            cached = self._keys.check_cached(keys[0], organization_id, address) if is_plain else None
            state.caller = cached or await self._lease.cancel_on_outage(self._check_credentials(state))
        except Exception as error:
            state.refusal = state.note_failure(error)
            raise state.refusal from None
        if state.counted_for is None:
            self._count_in_flight(state, state.caller)
        return state.caller

    async def identify(self, state: RequestState) -> None:
        """Find which tenant's slots a request uses, before its calls are known. It refuses nothing."""
        if state.counted_for is None and state.credentials.are_given:
            trial = RequestState(
                state.credentials,
                state.request_id,
                state.for_operator,
                failures=state.failures,
                counted_for=ANONYMOUS,
            )
            with contextlib.suppress(ApiError):
                self._count_in_flight(state, await self.authenticate(trial))
            # Otherwise the request would wait for an unavailable store a second time.
            if trial.refusal and trial.refusal.kind.http_status == 503:
                state.refusal = trial.refusal

    def _count_in_flight(self, state: RequestState, caller: Caller) -> None:
        state.counted_for = caller.organization.id
        self.in_flight[state.counted_for] += 1

    def end_request(self, state: RequestState) -> None:
        """Give back all that a request holds, however it has ended."""
        if (name := state.counted_for) is not None:
            self.in_flight[name] -= 1
            if not self.in_flight[name]:
                self.in_flight.pop(name)
        self.meter.end_request(state)
        state.release()

    async def _check_credentials(self, state: RequestState) -> Caller:
        keys, organization_id, address, _, browser, environment = state.credentials
        if len(keys) > 1:
            raise ApiError("AUTH_INVALID_KEY", "The request carries two different keys. Send only one.")
        if state.for_operator:
            return await self._check_operator(state)
        if keys:
            return await self._keys.check_in_organization(keys[0], organization_id, address, environment)
        if browser is None or browser.token is None:
            raise ApiError("AUTH_MISSING_KEY")
        browser.require_same_origin()
        return await self.sessions.check(browser, organization_id)

    async def _check_operator(self, state: RequestState) -> Caller:
        keys, organization_id, address, _, _, environment = state.credentials
        advice = "`tenantrpc operator-keys create` makes one."
        if not keys:
            raise ApiError("AUTH_MISSING_KEY", f"Send an operator key in the X-API-Key header. {advice}")
        if (caller := await self._keys.check_operator(keys[0], address)) is None:
            raise ApiError("AUTH_INVALID_KEY", f"This route takes operator keys only. {advice}")
        if organization_id:
            # If it were ignored, the header would seem to narrow the call to that organization.
            raise ApiError("ORG_MISMATCH", "This route takes no X-Organization-ID. Leave the header out.")
        if environment not in (None, "live"):
            # If it were ignored, a call that was meant as a test would change what is live.
            raise ApiError("INVALID_REQUEST", "This route has no test data. Leave X-Environment out.")
        return caller

    async def prepare_reply(self, state: RequestState) -> None:
        """Find the rate headers if no call did, and wait until every process has the request's writes."""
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
        await self.meter.look(state, caller, None)

    def refuse(self, state: RequestState, name: str, error: Exception) -> ApiError:
        """Count a refused call, and return the error to send."""
        failure = state.note_failure(error)
        self.meter.count_refusal(state, name, failure)
        return failure


def _admit_signed_out_browser(state: RequestState) -> None:
    """Let a browser sign in. That needs no cookie yet, but another site must not do it on its behalf."""
    if state.refusal and state.refusal.kind.http_status == 503:
        raise state.refusal
    if state.credentials.browser is None:
        raise ApiError("SESSION_REQUIRED", "This call is for the dashboard's sign-in. Send it with no key.")
    state.credentials.browser.require_same_origin()


def may_call(caller: Caller, procedure: Procedure) -> bool:
    """Whether a caller with a key could get a result from the procedure, ignoring its limits."""
    if procedure.public:
        return not procedure.session_only
    try:
        _authorize(caller, procedure)
    except ApiError:
        return False
    return procedure.useful_to is None or procedure.useful_to(caller)


def _authorize(caller: Caller, procedure: Procedure) -> None:
    if caller.is_operator:
        if caller.is_at_operators_route:
            authorize_operator(caller, procedure)
            return
        caller.require_operator_scope(WRITE_TENANTS if procedure.writes else READ_TENANTS)
    if caller.key is None:
        if procedure.key_only:
            raise ApiError("AUTH_MISSING_KEY", f"{procedure.name} is for services. Call it with a key.")
        if lacks_second_factor(caller) and not procedure.before_second_factor:
            raise ApiError("SECOND_FACTOR_REQUIRED")
    elif procedure.session_only:
        raise ApiError("SESSION_REQUIRED")
    elif caller.token and procedure.refuses_tokens:
        raise ApiError("SCOPE_MISSING", f"A token cannot call {procedure.name}. Use a key, on your server.")
    for scope in procedure.scopes:
        caller.require_scope(scope)
    is_tenants_key = caller.key and not caller.is_operator
    if procedure.manages_keys and is_tenants_key and not caller.organization.keys_may_manage_keys:
        raise ApiError("SESSION_REQUIRED", "This organization manages keys in the dashboard only. Sign in.")
