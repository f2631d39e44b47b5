"""Reading statements. A final one is stored, and any other is added up when it is asked for."""

from datetime import datetime

from schemas.base import Page
from schemas.errors import ApiError, not_found
from schemas.statements import OperatorStatement, Statement, StatementLine, StatementsRequest
from server.auth.records import ORGANIZATIONS
from server.rpc.context import Context
from server.services.statements.lines import Totals, add_up
from server.services.statements.periods import Customer, Period
from server.store.database import Database, Document, Session
from server.store.ids import now
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection
from server.usage.billing import BILLING

STATEMENTS = "statements"
DELETED_CUSTOMERS = "deleted_customers"

declare_index(STATEMENTS, "organization_id", "end", unique=True)
declare_index(STATEMENTS, "expires_at", expireAfterSeconds=0)
declare_index(DELETED_CUSTOMERS, "expires_at", expireAfterSeconds=0)


async def own_statement(ctx: Context, at: datetime | None) -> Statement:
    if ctx.role != "admin" or ctx.environment != "live":
        message = "A statement covers the whole organization, live and test. Use a live admin key."
        raise ApiError("SCOPE_MISSING", message)
    return Statement(**dict(await get_statement(ctx.runtime.database, ctx.organization_id, at)))


async def get_statement(database: Database, organization_id: str, at: datetime | None) -> OperatorStatement:
    """Return the statement of the period that holds `at`. For a deleted organization, by default its last."""
    for collection in (ORGANIZATIONS, DELETED_CUSTOMERS):
        if found := await database[collection].find_one({"_id": organization_id}):
            customer = Customer.from_document(found)
            if statement := await _statement_at(database, customer, at or customer.deleted_at or now()):
                return statement
            raise ApiError("NOT_FOUND", "The organization was deleted, and has no statement for that time.")
    raise not_found("organization")


async def list_statements(database: Database, request: StatementsRequest) -> Page[OperatorStatement]:
    """Return one page of organizations' statements. One that did not exist in its period is left out."""
    after = {"_id": {"$gt": request.cursor}} if request.cursor else {}
    # In this order, one that is deleted meanwhile is found twice, and not missed.
    found = {
        each["_id"]: Customer.from_document(each)
        for collection in (ORGANIZATIONS, DELETED_CUSTOMERS)
        for each in await TenantCollection(database[collection], {}).find(after, limit=request.limit + 1)
    }
    ids, at = sorted(found)[: request.limit], request.at or now()
    statements = [await _statement_at(database, found[each], at) for each in ids]
    return Page[OperatorStatement](
        items=[each for each in statements if each and each.lines],
        next_cursor=ids[-1] if len(found) > request.limit else None,
    )


async def _statement_at(database: Database, customer: Customer, at: datetime) -> OperatorStatement | None:
    period, month = customer.first_open_period, customer.month_around(at)
    later = {"organization_id": customer.id, "end": {"$gt": at}}
    # This comes after the customer was read, so it also finds a statement that became final meanwhile.
    stored = await database[STATEMENTS].find_one(later, sort=[("end", 1)])
    if stored and stored["start"] <= at:
        return view(customer, Period(stored["start"], stored["end"]), stored["lines"], final=True)
    period = period if at < period.end else month
    if customer.deleted_at and min(at, customer.deleted_at) < period.start:
        return None
    if at < period.start:
        before_its_first = month._replace(end=min(month.end, stored["start"] if stored else period.start))
        return view(customer, before_its_first, [], final=True)
    return view(customer, period, (await totals_of(database, customer, period)).lines, final=False)


async def totals_of(
    database: Database, customer: Customer, period: Period, session: Session | None = None
) -> Totals:
    tenant = {"organization_id": customer.id}
    previous = await database[STATEMENTS].find_one(tenant | {"end": period.start}, session=session)
    return await add_up(
        TenantCollection(database[BILLING], tenant, session=session), customer, period, previous
    )


def view(customer: Customer, period: Period, lines: list[Document], *, final: bool) -> OperatorStatement:
    return OperatorStatement(
        start=period.start,
        end=period.end,
        final=final,
        lines=list(map(line_view, lines)),
        organization_id=customer.id,
        external_id=customer.external_id,
    )


def line_view(line: Document) -> StatementLine:
    included = line["units"] - line["overage"] - line["credit"]
    kinds = {"included_units": included, "overage_units": line["overage"], "credit_units": line["credit"]}
    return StatementLine.model_validate(line | kinds)
