"""One declared job or schedule of an app's."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel

from schemas.errors import RefusedValue
from server.fairness.slots import TenantSlots
from server.jobs.cron import Cron
from server.records.packing import Packer
from server.rpc.procedure import Procedure

Argument = Literal["ctx", "system", "params", "job"]

# MongoDB's 16 MiB, less room for a result and a checkpoint.
_LARGEST_PARAMS_BYTES = 14 * 1024 * 1024


@dataclass(frozen=True)
class JobDefinition:
    procedure: Procedure
    """Its name, handler and result, and the limits that its `ctx.spend` counts against."""
    arguments: tuple[Argument, ...]
    """What the handler takes, in order."""
    packer: Packer | None
    """For its params, if it takes any."""
    attempts: int
    timeout: float
    cron: Cron | None

    @property
    def name(self) -> str:
        return self.procedure.name

    @property
    def takes_system(self) -> bool:
        return "system" in self.arguments

    async def packed(self, params: BaseModel | Mapping[str, Any] | None, slots: TenantSlots) -> bytes:
        """Check the params of an enqueue, and return them as they are stored."""
        if self.packer is None:
            if params is not None:
                raise TypeError(f"The job {self.name} takes no params.")
            return b""
        if isinstance(params, BaseModel) and not isinstance(params, self.procedure.input):
            raise TypeError(f"The job {self.name} takes its params as {self.procedure.input.__name__}.")
        packed = await self.packer.pack({} if params is None else params, slots)
        if len(packed) > _LARGEST_PARAMS_BYTES:
            raise RefusedValue("A job's params may take 14 MiB. Send less at a time.", "BODY_TOO_LARGE")
        return packed
