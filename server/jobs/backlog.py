"""The bound on an organization's unfinished jobs."""

import asyncio
from collections import Counter

from schemas.errors import ApiError
from server.jobs.documents import JOBS
from server.store.database import Database, Document
from server.store.tenant import TenantCollection
from server.store.transactions import Guard
from server.tasks import KeyedLocks

_BYTES_A_WEIGHT = 10_000
_TRUSTED_SECONDS = 1


def weight_of(params: bytes) -> int:
    """Return a job's weight in the backlog. Large params weigh more, so the bound limits bytes too."""
    return 1 + len(params) // _BYTES_A_WEIGHT


class Backlog:
    """Counts the stored jobs. A stored counter would make every enqueue conflict with every job's end.

    Counting is slow for a long queue. So after a count, a process may fill an eighth of the room that was
    left, within a second, before it counts again. Close to the bound it counts each time.
    """

    def __init__(self, database: Database, guard: Guard, most: int) -> None:
        self._jobs = database[JOBS]
        self._guard = guard
        self._most = most
        self._allowances: dict[str, int] = {}
        self._uncommitted: Counter[str] = Counter()
        self._counting = KeyedLocks()

    async def reserve(self, organization_id: str, weight: int) -> None:
        """Make room for a job, or refuse it. Call `release` once it is stored, or given up."""
        async with self._counting[organization_id]:
            if self._allowances.get(organization_id, 0) < weight:
                uncommitted = self._uncommitted[organization_id]
                room = self._most - uncommitted - await self._guard(self._stored(organization_id))
                if room <= 0:
                    raise ApiError(
                        "JOB_LIMIT_REACHED",
                        f"The organization may have {self._most:,} unfinished jobs, and one with large "
                        "params counts as several. Wait for some to finish, or cancel some.",
                        limit=self._most,
                    )
                self._allowances[organization_id] = room // 8
                asyncio.get_running_loop().call_later(
                    _TRUSTED_SECONDS, self._allowances.pop, organization_id, 0
                )
            self._allowances[organization_id] -= weight
            self._uncommitted[organization_id] += weight

    def release(self, organization_id: str, weight: int) -> None:
        self._uncommitted[organization_id] -= weight
        if not self._uncommitted[organization_id]:
            del self._uncommitted[organization_id]

    async def _stored(self, organization_id: str) -> int:
        jobs = TenantCollection(self._jobs, {"organization_id": organization_id})
        summed: Document = {"$group": {"_id": None, "weight": {"$sum": "$weight"}}}
        return sum(each["weight"] for each in await jobs.aggregate({"weight": {"$gt": 0}}, [summed]))
