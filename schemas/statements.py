"""Statements: what an organization used in one of its months."""

from datetime import datetime
from typing import Annotated

from pydantic import AfterValidator, Field

from schemas.base import Input, OrganizationId, Output, PageRequest, Time
from schemas.limits import PlanId


def _has_a_month(moment: datetime) -> datetime:
    if moment.year >= 9999:
        raise ValueError("Give a time before the year 9999")
    return moment


def _whole_hour(moment: datetime) -> datetime:
    if moment.minute or moment.second or moment.microsecond:
        raise ValueError(f"Give a whole hour in UTC, such as {moment:%Y-%m-%dT%H}:00:00Z")
    return moment


Moment = Annotated[Time, AfterValidator(_has_a_month)]
BillingAnchor = Annotated[Time, AfterValidator(_whole_hour), Field(examples=["2030-01-15T09:00:00Z"])]


class StatementLine(Output):
    """The units that were charged while the organization held one plan."""

    plan: PlanId | None
    from_: datetime = Field(alias="from")
    until: datetime
    units: int
    """All that is billed: the sum of the next three."""
    included_units: int
    """Those that the plan covered."""
    overage_units: int
    """Those past a quota whose `overage` is `bill`."""
    credit_units: int
    """Those that were paid in credits."""


class Statement(Output):
    start: datetime
    end: datetime
    """The start of the next period."""
    final: bool
    """True from soon after `end`. A final statement never changes."""
    lines: list[StatementLine]
    """One for each plan held in the period, oldest first."""


class OperatorStatement(Statement):
    organization_id: OrganizationId
    external_id: str | None = Field(examples=["customer-1042"])


class OwnStatementRequest(Input):
    at: Moment | None = None
    """Any time within the period. Now by default."""


class StatementRequest(Input):
    organization_id: OrganizationId
    """The organization, which may have been deleted."""
    at: Moment | None = None
    """Any time within the period. By default now, or when the organization was deleted."""


class StatementsRequest(PageRequest):
    at: Moment | None = None
    """Any time. Each organization's statement is that of its own period around it. Now by default."""
