"""Keeps a lasting fault from filling the log."""

from time import monotonic


class LogThrottle:
    def __init__(self, seconds: float) -> None:
        self.last_cause: str | None = None
        self._seconds = seconds
        self._quiet_until = 0.0

    def allows(self, cause: str = "") -> bool:
        """Whether to log now: once in the interval, and at once if the cause is another than the last."""
        if cause == self.last_cause and monotonic() < self._quiet_until:
            return False
        self.last_cause, self._quiet_until = cause, monotonic() + self._seconds
        return True
