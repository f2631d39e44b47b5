"""A small helpdesk. Run it with: tenantrpc serve --procedures app.py"""

from collections.abc import AsyncIterator
from typing import Literal

from pydantic import BaseModel, Field

from tenantrpc import ApiError, App, Collection, Context, Reason, RecordChange, Router


class NewTicket(BaseModel):
    title: str = Field(min_length=1, max_length=200, examples=["The printer is jammed"])
    priority: int = Field(default=0, ge=0, le=3, description="3 is the most urgent.")


class Ticket(NewTicket):
    id: str
    number: int
    status: Literal["open", "closed"] = "open"


TICKETS = Collection("tickets", Ticket, unique=["number"], indexes=[("status", "-priority", "id")])
tickets = Router("tickets")


@tickets.mutation("create", scope="tickets:write", atomic=True)
async def create(ctx: Context, params: NewTicket) -> Ticket:
    """Open a ticket, and give it the next number."""
    number = await ctx.next_number("tickets")
    return await ctx.collection(TICKETS).insert({**params.model_dump(), "number": number})


class TicketQuery(BaseModel):
    status: Literal["open", "closed"] = "open"
    cursor: str | None = None
    limit: int = Field(default=50, ge=1, le=100)


class TicketPage(BaseModel):
    items: list[Ticket]
    nextCursor: str | None


@tickets.query("list", scope="tickets:read")
async def list_tickets(ctx: Context, params: TicketQuery) -> TicketPage:
    """List tickets: the most urgent first, and among those the oldest."""
    items, cursor = await ctx.collection(TICKETS).page(
        {"status": params.status}, sort=("-priority", "id"), cursor=params.cursor, limit=params.limit
    )
    return TicketPage(items=items, nextCursor=cursor)


CLOSED = Reason("TICKET_CLOSED", code="CONFLICT", message="The ticket is closed. Open a new one.")


class TicketNumber(BaseModel):
    number: int = Field(description="The ticket's number.", examples=[1])


async def find_ticket(ctx: Context, number: int) -> Ticket:
    found = await ctx.collection(TICKETS).find({"number": number})
    if not found:
        raise ApiError("NOT_FOUND", "There is no such ticket. Check the number.")
    return found[0]


@tickets.mutation("close", scope="tickets:write", errors=["NOT_FOUND", CLOSED], atomic=True)
async def close(ctx: Context, params: TicketNumber) -> Ticket:
    """Close an open ticket."""
    ticket = await find_ticket(ctx, params.number)
    closed = await ctx.collection(TICKETS).update(ticket.id, {"status": "closed"}, where={"status": "open"})
    if closed is None:
        raise ApiError(CLOSED)
    return closed


class NewComment(TicketNumber):
    text: str = Field(min_length=1, max_length=10_000, examples=["Try the other tray."])


class Comment(NewComment):
    id: str


class CommentQuery(TicketNumber):
    cursor: str | None = None


class CommentPage(BaseModel):
    items: list[Comment]
    nextCursor: str | None


COMMENTS = Collection("comments", Comment, indexes=["number"])
comments = Router("tickets.comments")


@comments.mutation("add", scope="tickets:write", errors=["NOT_FOUND", CLOSED], atomic=True)
async def add_comment(ctx: Context, params: NewComment) -> Comment:
    """Comment on an open ticket."""
    ticket = await find_ticket(ctx, params.number)
    if ticket.status == "closed":
        raise ApiError(CLOSED)
    return await ctx.collection(COMMENTS).insert(params)


@comments.query("list", scope="tickets:read", errors=["NOT_FOUND"])
async def list_comments(ctx: Context, params: CommentQuery) -> CommentPage:
    """List a ticket's comments, oldest first."""
    ticket = await find_ticket(ctx, params.number)
    items, cursor = await ctx.collection(COMMENTS).page({"number": ticket.number}, cursor=params.cursor)
    return CommentPage(items=items, nextCursor=cursor)


@tickets.subscription("watch", scope="tickets:read")
async def watch(ctx: Context) -> AsyncIterator[RecordChange[Ticket]]:
    """Send every open ticket, and then each change to the open tickets."""
    records = ctx.collection(TICKETS)
    async with records.watch({"status": "open"}) as changes:
        for ticket in await records.find({"status": "open"}):
            yield RecordChange(type="added", record=ticket)
        async for change in changes:
            yield change


app = App(
    title="Helpdesk",
    version="1.0.0",
    builtins=["apiKeys", "members", "usage"],
    scopes={"tickets:read": "Read tickets and comments", "tickets:write": "Open, close and discuss tickets"},
    default_scopes=["tickets:read"],
    member_scopes=["tickets:read", "tickets:write"],
)
