"""Refunds that are owed because the counters' store was away.

A round that gets no answer may have been stored all the same. Its calls got 503, so if it was, what they
took from a balance must go back; and if it was not, the refunds that it carried are still due. To tell the
two apart, a round that touches a balance stamps the root ledger with its process and its number.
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
        # Under None is what is due if none of the unanswered rounds was stored.
        self._by_stamp: dict[int | None, list[Refund]] = {None: []}

    def add(self, refund: Refund) -> None:
        """Owe a refund, whatever became of the rounds so far."""
        for due in self._by_stamp.values():
            due.append(refund)

    def add_if_stored(self, batch_number: int, charges: Iterable[Refund]) -> None:
        """Owe only these if that round was stored, since it paid all that was due before it."""
        self._by_stamp[batch_number] = list(charges)

    def due(self, stamp: int | None) -> list[Refund]:
        return self._by_stamp.get(stamp, self._by_stamp[None])
