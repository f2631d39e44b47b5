"""Why a file gives no text."""

from typing import Literal

Cause = Literal["unsupported", "encoding", "empty", "scanned", "locked", "damaged", "unmapped", "too_heavy"]


class Unreadable(Exception):
    """`cause` is for programs, and `message` tells a person what to do."""

    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause
        self.message = message
