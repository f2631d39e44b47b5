"""`Job`: what a running job knows about itself, and how it stores its progress."""

import contextlib
from collections.abc import AsyncIterator
from typing import Any

from pydantic_core import from_json, to_json

from server.jobs.run import Run
from server.rpc.context import Context

_LARGEST_CHECKPOINT_BYTES = 64 * 1024
_KEEP: Any = object()


class Job:
    """A job's handler gets one by taking `job: Job`."""

    def __init__(self, ctx: Context, run: Run) -> None:
        self._ctx = ctx
        self._run = run

    @property
    def id(self) -> str:
        return self._run.id

    @property
    def attempt(self) -> int:
        """1 for the first attempt."""
        return int(self._run.job["attempt"])

    @property
    def done(self) -> int:
        """What the last step that committed gave as `done`, in this or an earlier attempt. At first, 0."""
        return int(self._run.job.get("done", 0))

    @property
    def total(self) -> int | None:
        return self._run.job.get("total")

    @property
    def checkpoint(self) -> Any:
        """What the last step that committed gave as `checkpoint`, as JSON gives it back. At first, None."""
        return from_json(self._run.job.get("checkpoint", "null"))

    @contextlib.asynccontextmanager
    async def step(
        self, *, done: int | None = None, total: int | None = None, checkpoint: Any = _KEEP
    ) -> AsyncIterator[None]:
        """Commit the block's writes together with this progress, or neither. What is left out stays.

        If another write changes one of the step's records meanwhile, the step is undone and the function is
        called again. That costs no attempt, unless it happens nine times in a row. A `spend` with `require`
        is charged at once, and refunded if the step is undone.
        """
        progress: dict[str, Any] = {}
        for name, count in (("done", done), ("total", total)):
            if count is not None:
                if type(count) is not int or not 0 <= count < 2**53:
                    raise ValueError(f"job.step takes a whole number of 0 or more as `{name}`.")
                progress[name] = count
        async with self._ctx.transaction():
            yield
            if checkpoint is not _KEEP:
                text = to_json(checkpoint, inf_nan_mode="null")
                if len(text) > _LARGEST_CHECKPOINT_BYTES:
                    raise ValueError(
                        f"A checkpoint may take {_LARGEST_CHECKPOINT_BYTES // 1024} KiB as JSON."
                    )
                progress["checkpoint"] = text.decode()
            transaction = self._ctx.app_store.transaction
            assert transaction is not None
            await self._run.fence(transaction, **progress)
