"""What the rest of the server asks of its counters, wherever they are kept."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable

from server.ratelimit import spending
from server.ratelimit.spending import Allowances, Operation
from server.ratelimit.status import RateLimitStatus


class Limiter(ABC):
    """Runs each operation of `spending` on all its ledgers at once, or raises 503 in an outage."""

    def spend(self, allowances: Allowances, cost: int) -> Awaitable[RateLimitStatus]:
        return self._apply(spending.spend, allowances, cost)

    def overdraw(self, allowances: Allowances, units: int) -> Awaitable[RateLimitStatus]:
        return self._apply(spending.overdraw, allowances, units)

    def refund(self, allowances: Allowances, units: int) -> Awaitable[RateLimitStatus]:
        """A refund that meets an outage is made when the store is back."""
        return self._apply(spending.refund, allowances, units)

    def look(self, allowances: Allowances) -> Awaitable[RateLimitStatus]:
        return self._apply(spending.look, allowances, 0)

    @abstractmethod
    async def save(self) -> None:
        """Store the charges so far now, so that they survive a crash. Otherwise that takes up to a second."""

    @abstractmethod
    async def ping(self) -> None:
        """Refuse with 503 unless the counters can be reached."""

    @abstractmethod
    async def _apply(self, operation: Operation, allowances: Allowances, units: int) -> RateLimitStatus: ...
