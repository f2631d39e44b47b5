"""A named product, with nested namespaces, reasons of its own, and pydantic's less usual types."""

import datetime as dt
import ipaddress
from collections.abc import AsyncIterator
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import (
    AliasChoices,
    AnyUrl,
    Base64Bytes,
    Base64Str,
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    Json,
    SecretStr,
    Tag,
    computed_field,
    field_serializer,
    model_validator,
)

from tenantrpc import ApiError, App, Context, Event, Reason, Router


class Closed(BaseModel):
    """A ticket was closed."""

    ticket: int
    closedAt: dt.datetime


class Ping(BaseModel):
    pass


EVENTS = [Event("ticket.closed", Closed, scope="tickets:read"), Event("tickets.list", Ping, scope=None)]
app = App(title='Café "Desk"', version="1.2.0-beta.3", builtins=["usage"], events=EVENTS)
CLOSED = Reason("TICKET_CLOSED", code="CONFLICT", message="The ticket is closed.")
# No procedure lists it, so it stands for one that a later version adds.
LOCKED = Reason("TICKET_LOCKED", code="CONFLICT", message="The ticket is locked.")

tickets = Router("tickets")
comments = Router("tickets.comments")
values = Router("values")


class Comment(BaseModel):
    text: str


class Cursor(BaseModel):
    cursor: int | None = None


class Numbers(BaseModel):
    items: list[int]
    nextCursor: int | None


@comments.mutation("add", scope=None, errors=[CLOSED])
async def add(ctx: Context, params: Comment) -> Comment:
    if reason := {"closed": CLOSED, "locked": LOCKED}.get(params.text):
        raise ApiError(reason, ticket=2**53 + 1)
    return params


@comments.subscription("follow", scope=None, errors=[CLOSED])
async def follow(ctx: Context) -> AsyncIterator[int]:
    yield 2**53 + 1
    raise ApiError(CLOSED)


@tickets.query("list", scope=None)
async def numbers(ctx: Context, params: Cursor) -> Numbers:
    return Numbers(items=[params.cursor or 0], nextCursor=None if params.cursor else 2**53 + 1)


async def own_name(ctx: Context) -> str:
    return ctx.procedure_name


awkward = Router("tickets.class.then.constructor")
iterate = Router("tickets.iterate")
shadow = Router("tickets.property.str")
camel = Router("tickets.savedReplies")
snake = Router("tickets.saved_replies")
joined = Router("ticketsComments")
verb = Router("batch.query")
for router in (awkward, iterate, shadow, camel, snake, joined, verb):
    router.query("import", scope=None)(own_name)
del router


class Card(BaseModel):
    kind: Literal["card"] = "card"


class Cash(BaseModel):
    kind: Literal["cash"] = "cash"


class Post(BaseModel):
    by: Literal["post"] = "post"


class Email(BaseModel):
    by: Literal["email"] = "email"


class Payment(BaseModel):
    method: Annotated[Card | Cash, Field(discriminator="kind")]
    receipt: Annotated[
        Annotated[Post, Tag("post")] | Annotated[Email, Tag("email")],
        Discriminator(lambda value: value.get("by") if isinstance(value, dict) else value.by),
    ]


@values.query("pay", scope=None)
async def pay(ctx: Context, params: Payment) -> Payment:
    return params


class Sample(BaseModel):
    """Each field may be sent alone."""

    integer: int | None = None
    integers: dict[str, list[int]] | None = None
    real: float | None = None
    either: int | float | None = None
    decimal: Decimal | None = None
    text: str | None = None
    free: Any = None
    blob: Base64Bytes | None = None
    encoded: Base64Str | None = None
    raw: bytes | None = None
    parsed: Json[list[int]] | None = None
    url: AnyUrl | None = None
    network: ipaddress.IPv4Network | None = None
    unique: frozenset[int] | None = None
    numbered: dict[int, str] | None = None
    moment: dt.datetime | dt.date | None = None
    day: dt.date | dt.datetime | None = None
    span: dt.time | dt.timedelta | None = None
    until: dt.datetime | Literal["never"] | None = None
    renamed: int | None = Field(
        None, validation_alias=AliasChoices("sentAs", "other"), serialization_alias="readAs"
    )


@values.query("echo", scope=None)
async def echo(ctx: Context, params: Sample) -> Sample:
    return params.model_copy(update={"parsed": None})


class Secretive(Sample):
    secret: SecretStr | None = None


@values.query("seen", scope=None)
async def seen(ctx: Context, params: Secretive) -> str:
    """What the handler got, so that two faults cannot cancel out."""
    (value,) = (getattr(params, name) for name in params.model_fields_set)
    return repr(value.get_secret_value() if isinstance(value, SecretStr) else value)


@values.query("opens", scope=None)
async def opens(ctx: Context) -> dt.timedelta | dt.time:
    return dt.time(9)


class Written(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", ser_json_timedelta="float")

    picture: bytes = b"\x89PNG"
    lasts: dt.timedelta = dt.timedelta(seconds=90)
    stamp: dt.datetime = dt.datetime(2030, 1, 31, tzinfo=dt.UTC)
    naive: dt.datetime = dt.datetime(2030, 1, 31, 9)  # noqa: DTZ001

    @field_serializer("stamp", when_used="json")
    def as_text(self, stamp: dt.datetime) -> str:
        return f"{stamp:%d/%m/%Y}"

    @computed_field
    def size(self) -> int:
        return len(self.picture)


@values.query("written", scope=None)
async def written(ctx: Context) -> Written:
    return Written()


class Bill(BaseModel):
    due: dt.date

    @model_validator(mode="before")
    @classmethod
    def unchanged(cls, value: Any) -> Any:
        return value


@values.query("bill", scope=None)
async def bill(ctx: Context, params: Bill) -> Bill:
    return params
