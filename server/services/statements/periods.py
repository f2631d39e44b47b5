"""An organization's billing periods. Each starts where the last final one ended, so no two overlap."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, Self

from server.auth.records import HeldPlan, OrganizationRecord, Record
from server.ratelimit.periods import anchor_of, period_around

# Time for every process to save the period's last totals.
FINAL_AFTER = timedelta(seconds=30)


class Period(NamedTuple):
    start: datetime
    end: datetime


@dataclass(slots=True, kw_only=True)
class Customer(Record):
    """What statements need of an organization. It is all that is kept of a deleted one."""

    external_id: str | None = None
    plan_id: str | None = None
    plan_since: datetime | None = None
    past_plans: list[HeldPlan] = field(default_factory=list)
    billing_anchor: datetime | None = None
    stated_until: datetime | None = None
    deleted_at: datetime | None = None

    @classmethod
    def of(cls, organization: OrganizationRecord) -> Self:
        return cls.from_document(organization.to_document())

    @property
    def held_plans(self) -> list[HeldPlan]:
        return [*self.past_plans, {"plan": self.plan_id, "since": self.plan_since or self.created_at}]

    def month_around(self, moment: datetime) -> Period:
        seconds = period_around("month", moment.timestamp(), anchor_of(self.billing_anchor))
        return Period(*(datetime.fromtimestamp(each, UTC) for each in seconds))

    @property
    def first_open_period(self) -> Period:
        """The earliest period that is not final. After a change of anchor, it may be short."""
        month = self.month_around(self.stated_until or self.created_at)
        return month._replace(start=self.stated_until or month.start)

    @property
    def statement_due_at(self) -> datetime:
        return self.first_open_period.end + FINAL_AFTER
