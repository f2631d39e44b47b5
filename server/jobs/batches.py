"""Joining the claims, and the endings, that the slots of one queue make at the same moment."""

from collections.abc import Callable, Collection

from server.jobs.claims import Claims
from server.jobs.run import Run
from server.store.database import Document
from server.store.transactions import Guard
from server.tasks import Coalescer

_BATCH_SIZE = 64


class QueueBatches:
    """Each queue has its own, so that a tenant's open transaction holds up no other tenant."""

    def __init__(
        self, claims: Claims, guard: Guard, queue: str, names: Callable[[], Collection[str]]
    ) -> None:
        async def claim(slots: list[object]) -> dict[object, Document]:
            return dict(zip(slots, await guard(claims.claim(queue, names(), len(slots))), strict=False))

        self._claiming = Coalescer(claim, batch=_BATCH_SIZE)
        self._settling: Coalescer[Run, bool] = Coalescer(
            lambda runs: guard(claims.settle(runs)), batch=_BATCH_SIZE
        )

    async def claim(self) -> Document | None:
        return await self._claiming.get(object())

    async def settle(self, run: Run) -> bool:
        return bool(await self._settling.get(run))
