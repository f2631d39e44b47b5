"""An app for `--procedures`, with a value of every kind that a record can hold, and a declared collection."""

from collections.abc import AsyncIterator
from datetime import date, datetime, timedelta
from decimal import Decimal
from enum import Enum
from typing import Any
from uuid import UUID

from pydantic import BaseModel, SecretStr

from tenantrpc import ApiError, Collection, Context, Router

parcels = Router("parcels")
tickets = Router("tickets")


class Speed(Enum):
    SLOW = "slow"
    FAST = "fast"


class Stop(BaseModel):
    place: str
    at: datetime


class NewParcel(BaseModel):
    label: str
    serial: int
    weight: float
    price: Decimal
    fragile: bool
    due: date
    held_for: timedelta
    tracking: UUID
    speed: Speed
    seal: bytes
    pin: SecretStr
    size: tuple[int, int]
    stops: list[Stop]
    extra: dict[str, Any]
    note: str | None = None


class Parcel(NewParcel):
    id: str


class ParcelId(BaseModel):
    id: str


class Search(BaseModel):
    price: Decimal
    since: datetime


@parcels.mutation("create", scope="parcels:write")
async def create(ctx: Context, params: NewParcel) -> Parcel:
    """Store a parcel."""
    return await ctx.collection("parcels", Parcel).insert(params)


@parcels.mutation("sign", scope="parcels:write", errors=["NOT_FOUND"])
async def sign(ctx: Context, params: ParcelId) -> Parcel:
    """Note who took a parcel."""
    note = f"{ctx.role} {ctx.key_id} of {ctx.organization_id} in {ctx.environment}"
    parcel = await ctx.collection("parcels", Parcel).update(params.id, {"note": note})
    if parcel is None:
        raise ApiError("NOT_FOUND", "There is no such parcel.", parcel=params.id)
    return parcel


@parcels.query("list", scope="parcels:read")
async def everything(ctx: Context) -> list[Parcel]:
    """Every parcel, oldest first."""
    return await ctx.collection("parcels", Parcel).find()


@parcels.query("search", scope="parcels:read")
async def search(ctx: Context, params: Search) -> list[str]:
    """The PINs of dear and recent parcels. Only values that kept their stored type can match."""
    where = {"price >=": params.price, "stops.at >=": params.since}
    return [parcel.pin.get_secret_value() for parcel in await ctx.collection("parcels", Parcel).find(where)]


@parcels.subscription("labels", scope="parcels:read")
async def labels(ctx: Context) -> AsyncIterator[str]:
    """The label of each parcel."""
    for parcel in await ctx.collection("parcels", Parcel).find():
        yield parcel.label


class NewTicket(BaseModel):
    title: str
    priority: int


class Ticket(NewTicket):
    id: str
    number: int


class PageRequest(BaseModel):
    sort: list[str] | None = None
    cursor: str | None = None
    limit: int = 50


class TicketPage(BaseModel):
    items: list[Ticket]
    nextCursor: str | None


TICKETS = Collection("tickets", Ticket, unique=["number", ("title", "priority")], indexes=["-priority"])


@tickets.mutation("create", scope="tickets:write", atomic=True, errors=["ALREADY_EXISTS"])
async def create_ticket(ctx: Context, params: NewTicket) -> Ticket:
    """Store a ticket under the next number."""
    number = await ctx.next_number("tickets")
    ticket = await ctx.collection(TICKETS).insert({**dict(params), "number": number})
    await ctx.emit("ticket.created", ticket)
    return ticket


@tickets.query("list", scope="tickets:read")
async def list_tickets(ctx: Context, params: PageRequest) -> TicketPage:
    """A page of tickets."""
    sort = tuple(params.sort) if params.sort else None
    items, cursor = await ctx.collection(TICKETS).page(sort=sort, cursor=params.cursor, limit=params.limit)
    return TicketPage(items=items, nextCursor=cursor)


@tickets.query("report", scope="tickets:read", cost=3)
async def report(ctx: Context) -> str:
    """Spend five units."""
    await ctx.spend(2)
    return f"{ctx.plan} {ctx.organization_metadata}"


@tickets.subscription("titles", scope="tickets:read")
async def titles(ctx: Context) -> AsyncIterator[str]:
    """The title of each ticket."""
    for ticket in await ctx.collection(TICKETS).find():
        yield ticket.title
