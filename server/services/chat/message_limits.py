"""The monthly limits on chat messages: the organization's own, for each environment, and its plan's."""

import math
import time
from datetime import UTC, datetime
from typing import NamedTuple

from schemas.base import format_time
from schemas.errors import ApiError
from server.ratelimit.periods import period_around
from server.rpc.context import Context
from server.store.database import Document, Session
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection

MESSAGE_COUNTS = "message_counts"

declare_index(MESSAGE_COUNTS, "organization_id", "environment", "month", unique=True)


class Month(NamedTuple):
    """A UTC month, in Unix seconds."""

    start: int
    end: int


class MessageLimit(NamedTuple):
    most: int
    unused: int
    month: Month
    environments: list[str]
    advice: str

    def refusal(self) -> ApiError:
        return ApiError(
            "QUOTA_EXCEEDED",
            f"This organization's {self.most} messages for the month are used up. "
            f"Wait for the next month, or {self.advice}.",
            limit=self.most,
            remaining=0,
            limitedBy="organization",
            windowSeconds=self.month.end - self.month.start,
            resetAt=format_time(datetime.fromtimestamp(self.month.end, UTC)),
            retryAfterSeconds=max(1, math.ceil(self.month.end - time.time())),
        )


def this_month() -> Month:
    return Month(*period_around("month", time.time()))


async def lock_message_limits(ctx: Context, month: Month, session: Session) -> list[MessageLimit]:
    """Return the limits on the caller's next message.

    It writes their counts, which makes the turns of all processes begin one at a time.
    """
    organization = ctx.caller.organization
    of_plan = organization.limits.monthly_message_limit if organization.limits else None
    # A plan counts both environments, or a test key would double it.
    environments: list[str] = [ctx.environment] if of_plan is None else ["live", "test"]
    counts = {each: await _add(ctx, each, month.start, {}, session) for each in environments}
    limits = []
    if of_plan is not None:
        unused = of_plan - sum(map(_against_plan, counts.values()))
        limits.append(MessageLimit(of_plan, unused, month, environments, "move to a larger plan"))
    if (own := organization.monthly_message_limit) is not None:
        advice = "ask an admin to raise monthlyMessageLimit"
        limits.append(
            MessageLimit(own, own - counts[ctx.environment]["used"], month, [ctx.environment], advice)
        )
    return [] if ctx.caller.is_operator else limits


async def count_message(ctx: Context, month_start: int, session: Session) -> None:
    await _add(ctx, ctx.environment, month_start, {"used": 1}, session)


async def count_cut_off_message(ctx: Context) -> None:
    """Count an answer that was streamed in part and never stored, against the plan alone.

    Otherwise a tenant could read any number of answers by leaving each before its end.
    """
    limits = ctx.caller.organization.limits
    if limits and limits.monthly_message_limit is not None and not ctx.caller.is_operator:
        await _add(ctx, ctx.environment, this_month().start, {"cut_off": 1}, None)


def _against_plan(count: Document) -> int:
    return int(count["used"] + count.get("cut_off", 0))


async def messages_this_month(ctx: Context, plan_limit: int) -> tuple[int, int]:
    """Return how many messages count against the plan, and how many more both limits let the caller send."""
    counts = TenantCollection(ctx.runtime.database[MESSAGE_COUNTS], {"organization_id": ctx.organization_id})
    found = await counts.find({"month": this_month().start})
    used = sum(map(_against_plan, found))
    left = plan_limit - used
    if (own := ctx.caller.organization.monthly_message_limit) is not None:
        left = min(left, own - sum(each["used"] for each in found if each["environment"] == ctx.environment))
    return used, max(left, 0)


async def _add(
    ctx: Context, environment: str, month_start: int, more: dict[str, int], session: Session | None
) -> Document:
    tenant = {"organization_id": ctx.organization_id, "environment": environment}
    counts = TenantCollection(ctx.runtime.database[MESSAGE_COUNTS], tenant, session=session)
    return await counts.upsert({"month": month_start}, {"$inc": {"used": 0, "revision": 1, **more}})
