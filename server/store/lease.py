"""A lease: a process's hold on a document, which ends unless the process keeps extending it."""

from dataclasses import dataclass
from typing import Any

from server.store.database import Document


@dataclass(frozen=True)
class Lease:
    """Filters and updates for a lease that ends at the time in `field`.

    MongoDB's own clock sets and judges that time, so the clocks of the servers need not agree.
    """

    field: str
    seconds: float

    @property
    def is_held(self) -> Document:
        """An expression that is true until the lease ends. A missing or null time counts as ended."""
        return {"$gt": [f"${self.field}", "$$NOW"]}

    @property
    def held(self) -> Document:
        return {"$expr": self.is_held}

    @property
    def expired(self) -> Document:
        return {"$expr": {"$not": [self.is_held]}}

    def extend(self, **fields: Any) -> list[Document]:
        """Return an update that takes or renews the lease, and sets `fields` too."""
        literals = {name: {"$literal": value} for name, value in fields.items()}
        return [{"$set": {**literals, self.field: {"$add": ["$$NOW", int(self.seconds * 1000)]}}}]
