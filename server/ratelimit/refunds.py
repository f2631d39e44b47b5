"""Refunds that are owed because the counters' store was unavailable.

A batch that gets no answer may have been stored all the same. Its calls got 503. So if it was stored, their
refundable charges must go back. If it was not, the refunds that it carried are still due. To tell the two
apart, a batch with either writes a *stamp* into the root ledger: its process and its number.
"""

from collections.abc import Iterable

from server.ratelimit.spending import Share


class OwedRefunds:
    """What is owed on one root ledger, for each stamp that it may turn out to have."""

    def __init__(self) -> None:
        # Under None is what is due if none of the unanswered batches was stored.
        self._by_stamp: dict[int | None, list[Share]] = {None: []}

    def add(self, refund: Share) -> None:
        """Owe a refund, whether or not the unanswered batches were stored."""
        for due in self._by_stamp.values():
            due.append(refund)

    def add_if_stored(self, batch_number: int, charges: Iterable[Share]) -> None:
        """If that batch was stored, owe only its charges, since it paid the earlier refunds."""
        self._by_stamp[batch_number] = list(charges)

    def due(self, stamp: int | None) -> list[Share]:
        return self._by_stamp.get(stamp, self._by_stamp[None])
