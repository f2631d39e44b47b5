"""An app's procedures, with every shape and name that could trip a generator."""

import asyncio
import datetime as dt
import enum
import uuid
from collections.abc import AsyncIterator
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, RootModel
from typing_extensions import TypeAliasType

from tenantrpc import Context, Router

HOSTILE = (
    "\"\"\"; raise SystemExit(1) # \\N{x} \\u12 ''' */ process.exit(1) /* `${1}` {0} </script>"
    '\u2028\u202e\x1b[2J\0\r\n@ts-expect-error "\\'
)

odd = Router("odd")
batch = Router("batch")
then = Router("then")
keyword = Router("class")
shadow = Router("property")


class Colour(enum.Enum):
    RED = "red"
    ODD = HOSTILE.replace("\0", "")


class Cat(BaseModel):
    kind: Literal["cat"]
    seenAt: dt.datetime


class Dog(BaseModel):
    kind: Literal["dog"]
    seenAt: str


class Date(BaseModel):
    at: dt.datetime


class Client(BaseModel):
    at: dt.date


class Person(BaseModel):
    fullName: str
    referredBy: "Person | None" = None
    joined: Date | None = None


class NotFoundError(BaseModel):
    pass


class Times(RootModel[dict[str, dt.datetime]]):
    pass


Nest = TypeAliasType("Nest", "Date | list[Nest]")


class Everything(BaseModel):
    __doc__ = HOSTILE

    snake_case: int = Field(description=HOSTILE)
    snakeCase: int
    from_: str = Field(alias="from")
    own: str = Field(alias="self")
    text: str = Field(alias="str")
    many: list[str] = Field(alias="list")
    as_json: str = Field(alias="json")
    settings: str = Field(alias="model_config")
    spaced: str = Field(alias='2 odd-"name"')
    proto: dt.datetime = Field(alias="__proto__")
    größe: float
    date: dt.date
    lasts: dt.timedelta
    uid: uuid.UUID
    price: Decimal
    colour: Colour
    pet: Annotated[Cat | Dog, Field(discriminator="kind")]
    pets: list[Cat | Dog]
    pair: tuple[int, Date]
    client: Client
    person: Person
    byName: dict[str, Person]
    times: Times
    nest: Nest
    free: dict[str, Any]
    either: int | str
    empty: NotFoundError
    level: Literal[1, 2] = 1
    due: dt.date = dt.date(2030, 1, 31)


class Counting(BaseModel):
    upTo: int
    cursor: int | None = None


class Numbers(BaseModel):
    items: list[int]
    next_cursor: int | None


@odd.mutation("echo", scope=None)
async def echo(ctx: Context, params: Everything) -> Everything:
    return params


echo.__doc__ = HOSTILE


@odd.query("list", scope=None)
async def numbers(ctx: Context, params: Counting) -> Numbers:
    at = params.cursor or 0
    return Numbers(items=[at], next_cursor=at + 1 if at < params.upTo else None)


@odd.query("iterate", scope=None)
async def taken(ctx: Context) -> list[dt.datetime | None]:
    return [dt.datetime(2030, 1, 31, tzinfo=dt.UTC), None]


@odd.subscription("watch", scope=None)
async def watch(ctx: Context) -> AsyncIterator[Cat | Dog]:
    yield Dog(kind="dog", seenAt="a\u2028b\n\ndata: 😀" * 20_000)
    yield Cat(kind="cat", seenAt=dt.datetime(2030, 1, 31, 9, tzinfo=dt.UTC))
    await asyncio.Event().wait()


@batch.query("int", scope=None)
async def integer(ctx: Context) -> int:
    return 7


@then.mutation("delete", scope=None)
async def nothing(ctx: Context) -> None:
    return None


@keyword.query("import", scope=None)
@shadow.query("new", scope=None)
async def choice(ctx: Context) -> Literal["a", "b"] | None:
    return "b"
