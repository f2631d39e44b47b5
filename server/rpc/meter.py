"""What calls cost: charging them to limits and credits, refunding them, and counting them."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any, Protocol

from schemas.errors import ApiError
from server.auth.authenticator import KeyRefused, old_secret_of
from server.auth.caller import Caller
from server.auth.records import KeyRecord
from server.auth.throttles import network_of, too_many
from server.ratelimit.limiter import Limiter
from server.ratelimit.spending import Allowance, Share, refunds
from server.ratelimit.status import RateLimitStatus
from server.ratelimit.windows import Window
from server.rpc.request_state import Charge, RequestState, Spent
from server.store.transactions import Transaction
from server.tasks import detach
from server.usage.billing import Billing
from server.usage.failures import Failure
from server.usage.recorder import UsageRecorder
from server.usage.tally import SUCCESSES

Targets = Collection[str | None]

_REFUND_SECONDS = 0.25


class Watcher(Protocol):
    """Is told of each call that may call for a notice to an admin. It must not wait or fail."""

    def note_low(self, caller: Caller, ledger_id: str, status: RateLimitStatus) -> None: ...

    def note_refusal(self, key: KeyRecord, reason: str, address: str | None) -> None: ...


class Meter:
    """Tracks each call's charge, so that what is billed is what was charged and not refunded."""

    def __init__(self, limiter: Limiter, usage: UsageRecorder, billing: Billing, watcher: Watcher) -> None:
        self._watcher = watcher
        self._limiter = limiter
        self._usage = usage
        self._billing = billing
        self._slots: dict[str, Counter[str]] = {}
        """For each organization, how many hold each of its slots that are taken."""

    async def charge(
        self, state: RequestState, caller: Caller, name: str, targets: Targets, cost: int, *, metered: bool
    ) -> Charge:
        """Charge a call to all of the caller's limits that apply to it, or raise a 429."""
        status = None
        if allowances := caller.allowances(targets, metered=metered):
            status = await self._limiter.spend(allowances, cost)
            state.note_rate_limit(status)
            if status.running_low:
                self._note_low(caller, status)
            if not status.allowed:
                is_plain = caller.session and status.holder == "owner" and not status.window.is_quota
                raise too_many("calls", status) if is_plain else status.refusal(cost)
        charge = Charge(caller, name, [Spent(caller.organization, allowances, cost, status, metered)])
        state.charges.append(charge)
        return charge

    async def charge_address(self, state: RequestState, name: str, most: int, seconds: int) -> None:
        """Count a public call against its sender's address, or raise a 429."""
        ledger_id = f"public/{name}/{network_of(state.credentials.address)}"
        status = await self._limiter.spend(
            [Allowance(ledger_id, [Window(most, seconds, "fixed-window", None)])], 1
        )
        state.note_rate_limit(status)
        if not status.allowed:
            raise too_many("calls from your address", status)

    async def look(self, state: RequestState, caller: Caller, targets: Targets | None) -> None:
        """Find the rate headers, and charge nothing."""
        if allowances := caller.allowances(targets, metered=True):
            state.note_rate_limit(await self._limiter.look(allowances))

    def take_slot(self, state: RequestState, caller: Caller) -> None:
        """Count the request among its organization's concurrent calls until it ends, or raise a 429.

        A batch holds one slot, since its calls then run one after another.
        """
        organization = caller.organization
        most = organization.limits.max_concurrent_calls if organization.limits else None
        if most is None or caller.is_operator or state.slot_in:
            return
        taken, name = self._slots.get(organization.id, ()), _slot_name(state)
        if name not in taken and len(taken) >= most:
            raise ApiError(
                "TOO_MANY_CONCURRENT_CALLS",
                f"This organization's plan allows {most} calls at once. Wait for one to end.",
                limit=most,
                remaining=0,
                limitedBy="organization",
                retryAfterSeconds=1,
            )
        self._slots.setdefault(organization.id, Counter())[name] += 1
        state.slot_in = organization.id

    def keep_slot(self, state: RequestState, work: asyncio.Future[Any]) -> None:
        """Keep the request's slot taken until `work` ends, which may be after the request."""
        if state.slot_in:
            self._slots[state.slot_in][_slot_name(state)] += 1
            work.add_done_callback(lambda _: self._release_slot(state))

    def _release_slot(self, state: RequestState) -> None:
        if state.slot_in:
            taken, name = self._slots[state.slot_in], _slot_name(state)
            taken[name] -= 1
            if not taken[name]:
                del taken[name]
            if not taken:
                del self._slots[state.slot_in]

    async def spend(
        self,
        state: RequestState,
        charge: Charge,
        targets: Targets,
        units: int,
        *,
        required: bool = False,
        transaction: Transaction | None = None,
    ) -> None:
        """Charge a running call more. Only if the units are `required` can a limit refuse them, with a 429.

        With a `transaction`, the charge is refunded unless that commits.
        """
        operation = self._limiter.spend if required else self._limiter.overdraw
        unsettled: list[Spent] = []

        def keep() -> None:
            if charge in state.charges:
                charge.spent += unsettled
            else:
                self._bill_apart(charge, unsettled)
            unsettled.clear()

        def give_back() -> None:
            detach(self._refund([*unsettled]))
            unsettled.clear()

        async def spend() -> None:
            # The caller as last checked: a stream may have outlasted its plan.
            caller, status = state.caller or charge.caller, None
            if allowances := caller.allowances(targets, metered=True):
                status = await operation(allowances, units)
                state.note_rate_limit(status)
                self._note_low(caller, status)
                if not status.allowed:
                    raise status.refusal(units)
                had_nothing, charge.has_nothing_left = charge.has_nothing_left, status.remaining <= 0
                charge.refusal = status.refusal() if had_nothing and charge.has_nothing_left else None
            charge.has_served |= not required
            unsettled.append(Spent(caller.organization, allowances, units, status))
            if transaction:
                transaction.after_commit.append(keep)
                transaction.on_close(give_back)
            else:
                keep()

        # Cancelled half-way, it would leave a charge that nobody bills.
        await asyncio.shield(detach(spend()))

    def settle_event(self, charge: Charge) -> None:
        """Make a stream's `ctx.spend` charges final once it has sent an event, and end it if it overdraws."""
        self._bill_apart(charge, charge.spent[1:])
        del charge.spent[1:]
        charge.has_served = True
        if charge.refusal:
            raise charge.refusal

    def count(self, state: RequestState, name: str, outcome: str, charge: Charge | None = None) -> None:
        """Count a call that has ended, and bill its charge. `outcome` is OK, or its error's reason."""
        state.outcomes.append((name, outcome))
        if charge:
            state.charges.remove(charge)
        if caller := state.caller:
            units = self._bill(caller, name, charge.spent if charge else (), calls=1)
            if caller.key is None and units:
                self._usage.count_units(caller, name, outcome, units)
            elif caller.key:
                self._usage.count(
                    caller.key, name, outcome, units, previous_secret=caller.uses_previous_secret
                )
                if outcome not in SUCCESSES:
                    self._usage.keep_failure(caller.key, outcome, _failure(state, name), refused=False)

    async def count_failure(
        self, state: RequestState, name: str, failure: ApiError, charge: Charge | None
    ) -> None:
        """Do `count`, but refund the charge if the failure is the server's fault, or the cap on storage."""
        is_unserved = failure.reason == "STORAGE_LIMIT_REACHED" and charge and not charge.has_served
        if charge is None or charge.is_final or (failure.kind.http_status < 500 and not is_unserved):
            self.count(state, name, failure.reason, charge)
            return
        state.charges.remove(charge)
        self.count(state, name, failure.reason)
        # The reply does not wait for an unavailable store. The limiter refunds when it is back.
        await asyncio.wait([detach(self._refund(charge.spent))], timeout=_REFUND_SECONDS)

    def count_refusal(self, state: RequestState, name: str, failure: ApiError) -> None:
        """Count a refused call, against its key and organization if they are known."""
        state.outcomes.append((name, failure.reason))
        caller, address = state.caller, state.credentials.address
        if isinstance(failure, KeyRefused):
            key = failure.key
            self._watcher.note_refusal(key, failure.cause, address)
            self._usage.count_refusal(key, name, failure.cause, address, failure.old_secret)
            self._usage.keep_failure(key, failure.cause, _failure(state, name), refused=True)
            if not key.is_operators:
                self._billing.add_refusal(key.organization_id, key.environment, name)
            return
        if caller and caller.key:
            self._usage.keep_failure(caller.key, failure.reason, _failure(state, name), refused=True)
        if caller and failure.kind.http_status < 500:
            if caller.key:
                self._usage.count_refusal(caller.key, name, failure.reason, address, old_secret_of(caller))
                self._watcher.note_refusal(caller.key, failure.reason, address)
            if not caller.is_operator:
                self._billing.add_refusal(caller.organization.id, caller.environment, name)

    def end_request(self, state: RequestState) -> None:
        """Release the request's slot, and refund the calls that were admitted and never finished."""
        while state.charges:
            detach(self._refund(state.charges.pop().spent))
        self._release_slot(state)

    def _note_low(self, caller: Caller, status: RateLimitStatus) -> None:
        for ledger_id, low in status.running_low:
            self._watcher.note_low(caller, ledger_id, low)

    def _bill(self, caller: Caller, name: str, spent: Iterable[Spent], calls: int) -> int:
        """Add charges and a count of calls to the organization's totals, and return the charges' units."""
        if caller.is_operator:
            return 0
        total = 0
        for each in spent:
            if each.is_billed and each.units:
                # The calls go with the first charge, which is nearly always the only one.
                self._billing.add(
                    each.organization, caller.environment, name, calls, each.units, *_paid(each)
                )
                total, calls = total + each.units, 0
        if calls:
            self._billing.add(caller.organization, caller.environment, name, calls)
        return total

    def _bill_apart(self, charge: Charge, spent: Iterable[Spent]) -> None:
        """Bill charges before their call has ended, or after."""
        if units := self._bill(charge.caller, charge.name, spent, calls=0):
            self._usage.count_units(charge.caller, charge.name, "OK", units)

    async def _refund(self, spent: Iterable[Spent]) -> None:
        async def refund(share: Share) -> None:
            with contextlib.suppress(ApiError):
                await self._limiter.refund(*share)

        due = (refunds(each.allowances, each.units, each.status) for each in spent if each.status)
        await asyncio.gather(*(refund(share) for shares in due for share in shares))


def _paid(spent: Spent) -> tuple[int, int]:
    """Return how many of a charge's units are overage, and how many were paid in credits."""
    if spent.status and (overage := spent.allowances[-1].overage):
        return (0, spent.status.past_quota) if overage.credits else (spent.status.past_quota, 0)
    limits = spent.organization.limits
    return 0, spent.units if limits and limits.prepaid else 0


def _slot_name(state: RequestState) -> str:
    return state.stream_id or state.request_id


def _failure(state: RequestState, name: str) -> Failure:
    return Failure(time.time(), name, state.credentials.address, state.request_id)
