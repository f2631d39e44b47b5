"""What the command line asks of a case that sends load."""

from typing import NamedTuple

from benchmarks.checkouts import TODAY, Checkout


class Options(NamedTuple):
    rounds: int
    seconds: int
    against: Checkout | None = None
    organizations: tuple[int, ...] = (1, 50)
    calls: tuple[str, ...] = ()
    """Empty for all of the case's calls."""
    routes: tuple[str, ...] = ()
    """Empty for each call's usual routes."""
    connections: tuple[int, ...] = ()
    """Empty for the case's usual numbers."""

    @property
    def checkouts(self) -> list[Checkout]:
        return [TODAY, self.against] if self.against else [TODAY]
