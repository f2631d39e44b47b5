"""The app that the case `records` serves."""

from pydantic import BaseModel

from tenantrpc import Collection, Context, Router

tickets = Router("tickets")


class Ticket(BaseModel):
    id: str
    number: int
    title: str
    status: str
    priority: int


class PageRequest(BaseModel):
    sort: str
    cursor: str | None = None
    limit: int = 20


class TicketPage(BaseModel):
    items: list[Ticket]
    nextCursor: str | None


TICKETS = Collection("tickets", Ticket, unique=["number"], indexes=[("status", "-priority")])


@tickets.query("list", scope=None)
async def list_open(ctx: Context, params: PageRequest) -> TicketPage:
    items, cursor = await ctx.collection(TICKETS).page(
        {"status": "open"}, sort=params.sort, cursor=params.cursor, limit=params.limit
    )
    return TicketPage(items=items, nextCursor=cursor)


@tickets.mutation("create", scope=None, atomic=True)
async def create(ctx: Context) -> Ticket:
    fields = {"number": -await ctx.next_number("tickets"), "title": "New", "status": "new", "priority": 0}
    return await ctx.collection(TICKETS).insert(fields)
