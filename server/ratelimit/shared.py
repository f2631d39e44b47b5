"""Exact counters for several processes, with one round trip for all the calls that are waiting.

This is compare-and-swap. A batch charges the waiting calls to this process's copies of their ledgers, and
stores the results only if the stored versions are still those that were copied. Otherwise the calls go into
the next batch, with fresh copies. Calls that share a root ledger are stored together or not at all.

A busy process could win every such race. So one that has lost twice sets a priority flag on the root, and the
others then wait up to 0.1 s for it to write.
"""

import asyncio
import contextlib
import itertools
import logging
import secrets
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from schemas.errors import ApiError
from server.bounded import BoundedDict
from server.ratelimit import spending
from server.ratelimit.backends.base import MISSING, PRIORITY, LedgerStore, StoredLedger, Swap, version_of
from server.ratelimit.checkpoints import Checkpoints
from server.ratelimit.limiter import Limiter
from server.ratelimit.refunds import OwedRefunds
from server.ratelimit.spending import Allowance, Allowances, Ledgers, Operation, Share
from server.ratelimit.status import RateLimitStatus
from server.ratelimit.storage import Ledger, merge
from server.ratelimit.working_copy import Step, WorkingCopy
from server.tasks import detach, repeating

log = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 1.5
_PRIORITY_SECONDS = 0.1
_ROOTS_A_BATCH = 500
_BYTES_A_ROOT = 1024 * 1024
_COPIES_BYTES = 64 * 1024 * 1024


@dataclass(slots=True)
class _Queue:
    """The steps that wait for one root ledger."""

    steps: list[Step] = field(default_factory=list)
    since: float = field(default_factory=time.monotonic)
    conflicts: int = 0
    most_steps: int | None = None
    """How many steps a retry may take. New steps could bring new stale copies, and so conflict for ever."""
    yield_until: float = 0.0


class SharedLimiter(Limiter):
    def __init__(
        self, store: LedgerStore, checkpoints: Checkpoints, check: Callable[[], Awaitable[None]] | None = None
    ) -> None:
        self._check = check
        self._store = store
        self._checkpoints = checkpoints
        self._copies: BoundedDict[StoredLedger] = BoundedDict(
            _COPIES_BYTES, lambda copy: 400 + len(copy.ledger)
        )
        self._waiting: dict[str, _Queue] = {}
        self._owed: defaultdict[str, OwedRefunds] = defaultdict(OwedRefunds)
        self._draining = False
        self._store_is_unavailable = False
        self._process = secrets.token_urlsafe(9)
        self._stamp_name = f"round/{self._process}"
        self._batch_numbers = itertools.count()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["SharedLimiter"]:
        async with repeating(self._pay_what_is_owed, 1, "refund failed calls"):
            yield self

    async def save(self) -> None:
        await self._checkpoints.save()

    async def ping(self) -> None:
        await (self._check() if self._check else self._enqueue(_do_nothing, [Allowance("ping", ())], 0))

    async def adopt(self, ledgers: Mapping[str, Ledger]) -> None:
        """Merge in the counters that a single-process server left. Of two copies, the later one stays."""

        def take_over(shared: Ledgers, allowances: Allowances, _: int) -> None:
            merge(shared[allowances[0].ledger_id], ledgers[allowances[0].ledger_id])

        await asyncio.gather(*(self._enqueue(take_over, [Allowance(name, ())], 1) for name in ledgers))

    async def _apply(self, operation: Operation, allowances: Allowances, units: int) -> RateLimitStatus:
        # A refund must reach the queue even while MongoDB is unavailable.
        if operation is not spending.refund and not self._checkpoints.are_current(allowances):
            await self._checkpoints.refresh(allowances)
        status: RateLimitStatus = await self._enqueue(operation, allowances, units)
        return status

    async def _pay_what_is_owed(self) -> None:
        """Queue an empty step for each root that is owed a refund, so that the next batch pays it."""
        payments = [self._enqueue(_do_nothing, [Allowance(root, ())], 0) for root in self._owed]
        await asyncio.gather(*payments, return_exceptions=True)

    def _enqueue(
        self, operation: Callable[..., Any], allowances: Allowances, units: int
    ) -> asyncio.Future[Any]:
        step = Step(operation, allowances, units, asyncio.get_running_loop().create_future())
        root = allowances[-1].ledger_id
        (self._waiting.get(root) or self._waiting.setdefault(root, _Queue())).steps.append(step)
        if not self._draining:
            self._draining = True
            detach(self._drain())
        return step.answer

    async def _drain(self) -> None:
        queues: dict[str, _Queue] = {}
        try:
            while self._waiting:
                roots = list(itertools.islice(self._waiting, _ROOTS_A_BATCH))
                queues = {root: self._waiting.pop(root) for root in roots}
                await self._run_batch(queues)
        except Exception:
            log.exception("could not finish a batch of rate-limit checks")
        finally:
            self._draining = False
            self._refuse_all(queues)
            self._refuse_all(self._waiting)

    async def _run_batch(self, queues: dict[str, _Queue]) -> None:
        """Charge and store the steps in `queues`, and remove each queue that has been dealt with."""
        number = next(self._batch_numbers)
        version = version_of(self._process, number)
        working_copies: dict[str, WorkingCopy] = {}
        try:
            swaps = [
                self._prepare_swap(root, queue, number, working_copies) for root, queue in queues.items()
            ]
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                conflicts = await self._store.swap(swaps, version)
        except Exception:
            self._give_up(queues, working_copies, number)
            return
        self._store_is_unavailable = False
        for swap in swaps:
            root = swap.ledger_id
            if root in conflicts:
                self._try_again(root, queues[root], conflicts[root])
            else:
                self._accept(swap, working_copies[root], queues[root], version)
            del queues[root]

    def _prepare_swap(
        self, root: str, queue: _Queue, batch_number: int, working_copies: dict[str, WorkingCopy]
    ) -> Swap:
        if queue.yield_until > time.monotonic():
            # No version is the bare flag, so this swap conflicts. It asks to be the next to have priority.
            return Swap(root, PRIORITY, None, asks_priority=True)
        working = working_copies[root] = WorkingCopy(root, self._copies, self._checkpoints)
        if root in self._owed:
            working.pay(self._owed[root], self._stamp_name)
        for done, step in enumerate(queue.steps):
            if done and (working.size > _BYTES_A_ROOT or done == queue.most_steps):
                self._put_back(root, _Queue(queue.steps[done:]))
                del queue.steps[done:]
                break
            working.run(step)
        # One conflict may be a stale copy. Two mean a race, which a busier process could win for ever.
        return working.as_swap(self._stamp_name, batch_number, asks_priority=queue.conflicts > 0)

    def _accept(self, swap: Swap, working: WorkingCopy, queue: _Queue, version: str) -> None:
        for each in (swap, *swap.others):
            if each.ledger is not None:
                self._copies[each.ledger_id] = StoredLedger(version, each.ledger)
        for allowance in working.changed.values():
            if allowance.is_durable:
                self._checkpoints.note(allowance, working[allowance.ledger_id])
        self._owed.pop(working.root, None)
        for step, result in zip(queue.steps, working.results, strict=True):
            if not step.answer.done():
                step.answer.set_result(result)

    def _try_again(self, root: str, queue: _Queue, stored: dict[str, StoredLedger]) -> None:
        now, expected = time.monotonic(), self._copies.get(root, MISSING)
        found = stored.get(root, expected)
        version = found.version
        queue.most_steps = len(queue.steps) if found == expected and not queue.yield_until else None
        if not version.startswith(PRIORITY) or version.startswith(PRIORITY + self._process):
            queue.yield_until = 0.0
        elif found != expected:
            queue.yield_until = now + _PRIORITY_SECONDS
        for ledger_id, fresh in stored.items():
            self._copies[ledger_id] = fresh
        queue.conflicts += 1
        if queue.conflicts > 3 and now - queue.since > _TIMEOUT_SECONDS:
            self._fail(root, queue, "OVERLOADED")
        else:
            self._put_back(root, queue)

    def _put_back(self, root: str, queue: _Queue) -> None:
        if later := self._waiting.get(root):
            queue.steps += later.steps
        self._waiting[root] = queue

    def _give_up(
        self, queues: dict[str, _Queue], working_copies: dict[str, WorkingCopy], batch_number: int
    ) -> None:
        """Refuse every call after a batch that got no answer, and note the refunds that may be owed."""
        if not self._store_is_unavailable:
            log.exception("the counters' store is unavailable; limited keys get 503 until it is back")
        self._store_is_unavailable = True
        self._refuse_all(queues)
        for root, working in working_copies.items():
            if working.charges is not None:
                self._owed[root].add_if_stored(batch_number, working.charges)
        self._refuse_all(self._waiting)

    def _refuse_all(self, queues: dict[str, _Queue]) -> None:
        while queues:
            self._fail(*queues.popitem(), "STORE_UNAVAILABLE")

    def _fail(self, root: str, queue: _Queue, reason: str) -> None:
        for step in queue.steps:
            if step.operation is spending.refund:
                self._owed[root].add(Share(step.allowances, step.units))
            if not step.answer.done():
                step.answer.set_exception(ApiError(reason))


def _do_nothing(ledgers: Ledgers, allowances: Allowances, units: int) -> None:
    pass
