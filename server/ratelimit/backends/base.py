"""What a store must offer to hold ledgers for several processes: compare and swap, many at a time."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

# A version that starts with this flag asks the other processes to let its process write next.
PRIORITY = "!"


def version_of(process: str, batch_number: int) -> str:
    """Name a write. One process's versions sort in the order in which it made them."""
    return f"{process}.{batch_number:012x}"


def first_version_by_writer_of(version: str) -> str:
    """The first version of the process that made `version`."""
    return version_of(version.rpartition(".")[0], 0)


class StoredLedger(NamedTuple):
    version: str
    ledger: bytes


MISSING = StoredLedger("", b"{}")


class Swap(NamedTuple):
    ledger_id: str
    expected: str
    ledger: bytes | None
    """The new contents. With None, the version is compared and nothing is written."""
    expires_at: float = 0.0
    asks_priority: bool = False
    """On a conflict, set the ledger's priority flag, unless another process has set it."""
    others: Sequence["Swap"] = ()
    """Ledgers that are compared and written together with this one, their root, or not at all."""
    former_root: str | None = None
    """For a ledger that is swapped without a root: the root that it may have had before."""


Conflicts = dict[str, dict[str, StoredLedger]]
"""By the id of each swap that conflicted: what is stored for its ledgers, or for those that differ."""


class LedgerStore(Protocol):
    async def swap(self, swaps: Sequence[Swap], version: str) -> Conflicts:
        """Write each swap's ledgers as `version`, if all of them are stored as expected.

        A ledger that is to be written may also be missing. Asking for priority sets PRIORITY + `version`.
        """
