"""A file for `--procedures`, with shapes that OpenAPI's generators and MCP's object schemas find hard."""

from datetime import UTC, datetime
from enum import Enum
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, RootModel
from typing_extensions import TypeAliasType

from tenantrpc import Context, Router

shapes = Router("shapes")

Leaves = TypeAliasType("Leaves", "int | list[Boughs]")
Boughs = TypeAliasType("Boughs", "dict[str, Leaves] | list[Leaves]")


class Tree(BaseModel):
    label: str
    children: list["Tree"] = []


class Ratio(Enum):
    HALF = 0.5
    WHOLE = 1.0


class TaskStatus(BaseModel):
    note: str


class TaskTagsItem(BaseModel):
    note: str


class Task_Status(BaseModel):
    count: int


class Task(BaseModel):
    status: Literal["open", "done"] = "open"
    tags: list[dict[str, str]] = []
    detail: TaskStatus | TaskTagsItem | Task_Status | None = None
    order: Literal["name", "-name", "Name"] = "name"
    ratio: Ratio = Ratio.HALF
    mixed: Literal[1, "a", None] = None
    raw: bytes = b""
    leaves: Leaves = 0
    default: int = Field(3, le=2**70)
    properties: Tree = Tree(label="root")


class Cat(BaseModel):
    kind: Literal["cat"]
    colour: Literal["black"]


class Tabby(BaseModel):
    kind: Literal["cat"]
    colour: Literal["tabby"]


class Dog(BaseModel):
    kind: Literal["dog"]


class Pet(
    RootModel[
        Annotated[Annotated[Cat | Tabby, Field(discriminator="colour")] | Dog, Field(discriminator="kind")]
    ]
):
    pass


class Numbers(RootModel[list[int]]):
    pass


@shapes.query("tree", scope=None)
async def tree(ctx: Context, params: Tree) -> Tree:
    return params


@shapes.mutation("change", scope=None)
async def change(ctx: Context, params: Task) -> dict[str, Any]:
    """The fields that were sent."""
    return params.model_dump(mode="json", exclude_unset=True)


@shapes.query("task", scope=None)
async def task(ctx: Context, params: Task) -> Task:
    return params


@shapes.query("pet", scope=None)
async def pet(ctx: Context, params: Pet) -> Pet:
    return params


@shapes.query("sum", scope=None)
async def total(ctx: Context, params: Numbers) -> int:
    return sum(params.root)


@shapes.query("times", scope=None)
async def times(ctx: Context) -> list[datetime]:
    return [datetime(2030, 1, 31, tzinfo=UTC)]


@shapes.query("maybe", scope=None)
async def maybe(ctx: Context) -> Tree | None:
    return None


@shapes.query("anything", scope=None)
async def anything(ctx: Context) -> Any:
    return {"a": 1}
