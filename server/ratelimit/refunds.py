"""Refunds that are owed because the counters' store was unavailable.

A batch that gets no answer may have been stored all the same. Its calls got 503. So if it was stored, what
they took from a balance must go back. If it was not, the refunds that it carried are still due. To tell the
two apart, a batch that touches a balance writes a *stamp* into the root ledger: its process and its number.
"""

from collections.abc import Iterable
from typing import NamedTuple

from server.ratelimit.spending import Allowances


class Refund(NamedTuple):
    allowances: Allowances
    units: int


class OwedRefunds:
    """What is owed on one root ledger, for each stamp that it may turn out to have."""

    def __init__(self) -> None:
        # Under None is what is due if none of the unanswered batches was stored.
        self._by_stamp: dict[int | None, list[Refund]] = {None: []}

    def add(self, refund: Refund) -> None:
        """Owe a refund, whether or not the unanswered batches were stored."""
        for due in self._by_stamp.values():
            due.append(refund)

    def add_if_stored(self, batch_number: int, charges: Iterable[Refund]) -> None:
        """If that batch was stored, owe only its charges, since it paid the earlier refunds."""
        self._by_stamp[batch_number] = list(charges)

    def due(self, stamp: int | None) -> list[Refund]:
        return self._by_stamp.get(stamp, self._by_stamp[None])
