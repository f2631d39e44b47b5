"""What a store must offer to hold ledgers for several processes: compare and swap, many at a time."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

# A version that starts with this is a claim: its process asks the others to let it write next.
CLAIMED = "!"


class StoredLedger(NamedTuple):
    version: str = ""
    ledger: bytes = b"{}"


class Swap(NamedTuple):
    ledger_id: str
    expected: str
    ledger: bytes | None
    """None only compares."""
    lapses_at: float = 0.0
    claim: bool = False
    """On a conflict, claim the ledger unless another process has."""


class LedgerStore(Protocol):
    async def swap(self, swaps: Sequence[Swap], version: str) -> dict[str, StoredLedger]:
        """Write each ledger as `version` where the stored one is as expected, or there is none.

        Returns what is stored for those that conflicted. A claim sets the version to CLAIMED + `version`.
        """
