"""The two retries that every transaction needs: of the whole after a conflict, and of an unsure commit."""

import asyncio
import random
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import TypeVar

from pymongo.client_session import ClientSession
from pymongo.errors import PyMongoError

T = TypeVar("T")

LONGEST_BACK_OFF_SECONDS = 0.05

_COMMIT_SECONDS = 15


def is_conflict(error: BaseException | None) -> bool:
    """Whether the transaction that failed with `error` wrote nothing, and may succeed if it runs again."""
    return isinstance(error, PyMongoError) and error.has_error_label("TransientTransactionError")


async def retry_conflicts(
    attempt: Callable[[], Awaitable[T]],
    seconds: float,
    unblock: Callable[[float], Awaitable[None]] | None = None,
) -> T:
    """Run `attempt` until it meets no conflict. After `seconds`, the last conflict is raised.

    `unblock` is called at every tenth conflict, with the time so far. The driver's `with_transaction` will
    not do: motor's commits outside its own retry loop, and never backs off.
    """
    started, conflicts = monotonic(), 0
    while True:
        try:
            return await attempt()
        except PyMongoError as error:
            if not is_conflict(error) or monotonic() - started >= seconds:
                raise
        conflicts += 1
        await asyncio.sleep(random.uniform(0, min(LONGEST_BACK_OFF_SECONDS, 0.004 * conflicts)))
        if unblock and conflicts % 10 == 0:
            await unblock(monotonic() - started)


def commit(session: ClientSession) -> None:
    """Commit, and send the commit again while its outcome is unknown, which is safe. It blocks."""
    deadline = monotonic() + _COMMIT_SECONDS
    while True:
        try:
            return session.commit_transaction()
        except PyMongoError as error:
            if not error.has_error_label("UnknownTransactionCommitResult") or monotonic() > deadline:
                raise
