"""A value that an app passes on from its caller never causes a 5xx, which would be refunded."""

import math
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from functools import reduce
from typing import Any

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pydantic import BaseModel

from tenantrpc import Collection, Context, Router
from tests.support.api import RpcError
from tests.support.example_counts import examples
from tests.support.probe import ROUTES, indexes_built, new_tenant, run, run_atomic

CALLS = examples(400)


class Item(BaseModel):
    id: str
    text: str = ""
    at: datetime | None = None
    amount: Decimal | float | None = None
    first: Any = None
    second: Any = None
    code: Any = None
    labels: dict[str, Any] = {}


ITEMS = Collection("awkward", Item, unique=["code"], indexes=[("first", "second"), "labels.a.0"])


def nested(depth, wrap):
    return reduce(lambda inner, _: wrap(inner), range(depth), 0)


TEXTS = [
    "",
    " ",
    "a",
    "a b",
    "0",
    "a.0",
    ".",
    "a.",
    "$gt",
    "%",
    "\0",
    "\ud800",
    "é",
    "x" * 70_000,
    "a." * 300 + "a",
]
INTEGERS = [0, 1, -1, 2**31, 2**63 - 1, 2**63, -(2**63) - 1, 10**400]
AMOUNTS = [math.nan, math.inf, -0.0, 1e308, *map(Decimal, ("NaN", "sNaN", "1e9999", "0." + "1" * 40))]
TIMES = [
    datetime(2030, 1, 1),  # noqa: DTZ001
    datetime.max.replace(tzinfo=UTC),
    datetime.min.replace(tzinfo=UTC),
    datetime.min.replace(tzinfo=timezone(timedelta(hours=5))),
]
SHAPES = [
    *(None, True, b"\xff", timedelta.max, [], {}, [1, 2], [[1], [2]], [{"0": 1}], list(range(3000))),
    *(nested(depth, lambda inner: [inner]) for depth in (60, 128, 178, 300, 2000)),
    *(nested(depth, lambda inner: {"a": inner}) for depth in (60, 128, 178, 300, 2000)),
]
VALUES = TEXTS + INTEGERS + AMOUNTS + TIMES + SHAPES


def awkward_work(random):
    """One use of `ctx` that is right for its types, whatever its values."""

    def text():
        return random.choice(TEXTS)

    def value():
        one = random.choice(VALUES)
        return random.choice([one, one, [one], {text(): one}])

    def fields():
        plain = {"text": text(), "at": random.choice(TIMES), "amount": random.choice(AMOUNTS)}
        free = {"first": value(), "second": value(), "code": value(), "labels": {text(): value()}}
        return dict(random.sample([*plain.items(), *free.items()], random.randint(1, 2)))

    def path():
        return random.choice(["text", "at", "amount", "first", "second", "code", f"labels.{text()}"])

    def where():
        return random.choice(
            [
                {path(): value()},
                {f"{path()} >=": value()},
                {f"{path()} !=": value()},
                {f"{path()} in": [value()]},
            ]
        )

    async def walk(items):
        sort, cursor = random.choice([path(), f"-{path()}", (path(), path()), text()]), None
        for _ in range(4):
            _, cursor = await items.page(sort=sort, limit=random.choice([1, 20]), cursor=cursor)

    async def change(items):
        await items.update((await items.insert({})).id, fields())

    async def watch(items):
        items.watch(where())

    uses = [
        lambda ctx, items: ctx.emit("item.made", {text(): value()}),
        lambda ctx, items: ctx.emit(f"item.{text()}", {}),
        lambda ctx, items: ctx.next_number(text()),
        lambda ctx, items: ctx.spend(random.choice(INTEGERS)),
        lambda ctx, items: items.insert(fields()),
        lambda ctx, items: items.insert(fields()),
        lambda ctx, items: change(items),
        lambda ctx, items: items.update(text(), fields(), where=where()),
        lambda ctx, items: items.require(text()),
        lambda ctx, items: items.delete(text()),
        lambda ctx, items: items.count(where()),
        lambda ctx, items: items.find(where(), limit=random.choice([None, *INTEGERS[:4]])),
        lambda ctx, items: items.page(cursor=text(), sort=random.choice([None, "text"])),
        lambda ctx, items: walk(items),
        lambda ctx, items: watch(items),
    ]

    async def work(ctx):
        await random.choice(uses)(ctx, ctx.collection(ITEMS))

    return work


class Case(BaseModel):
    case: str
    text: str = ""
    fields: dict[str, Any] = {}
    units: int = 0


async def padded(ctx, params):
    await ctx.emit("item.made", await ctx.collection(ITEMS).insert({"text": params.text}))


async def sort_by_lists(ctx, params):
    items = ctx.collection("unindexed", Item)
    await items.insert(params.fields)
    await items.find(sort=("first", "second"))


async def page_by_list(ctx, params):
    items = ctx.collection("paged", Item)
    await items.insert(params.fields)
    await items.insert(params.fields)
    await items.page(sort="first", limit=1)


def insert(ctx, params):
    return ctx.collection(ITEMS).insert(params.fields)


def find(ctx, params):
    return ctx.collection(ITEMS).find(params.fields)


LISTS = {"fields": {"first": [1], "second": [2]}}
REFUSED = {
    "a large event": (padded, {"text": "secret" * 12_000}, 413, "over 64 KiB"),
    "an event's type": (
        lambda ctx, params: ctx.emit(params.text, {}),
        {"text": "secret!"},
        400,
        "event type",
    ),
    "an empty name": (lambda ctx, params: ctx.next_number(params.text), {}, 400, "1 to 200"),
    "negative units": (lambda ctx, params: ctx.spend(params.units), {"units": -1}, 400, "from 0"),
    "two lists under an index": (insert, LISTS, 400, "one index hold lists"),
    "two lists in a sort": (sort_by_lists, LISTS, 400, "a sort hold lists"),
    "a list in a cursor": (page_by_list, LISTS, 400, "has a list"),
    "a naive time": (insert, {"fields": {"at": "2030-01-01T00:00:00"}}, 400, "no time zone"),
    "an unknown field": (insert, {"fields": {"secret": 1}}, 400, "a name that cannot"),
    "an id": (insert, {"fields": {"id": "secret"}}, 400, "a name that cannot"),
    "a filter's field": (find, {"fields": {"secret.a >": 1}}, 400, "a name that cannot"),
    "a filter's comparison": (find, {"fields": {"text secret": 1}}, 400, "a name that cannot"),
}
MISTAKES = {
    "a misspelt field": lambda ctx, params: ctx.collection(ITEMS).insert({"txet": params.text}),
    "a misspelt comparison": lambda ctx, params: ctx.collection(ITEMS).find({"text =>": params.text}),
    "a class with no stored form": lambda ctx, params: ctx.collection(ITEMS).insert({"first": object()}),
    "a class with no JSON": lambda ctx, params: ctx.emit("item.made", {"first": object()}),
    "a fraction of a unit": lambda ctx, params: ctx.spend(0.5),
}
router = Router("awkward")


@router.mutation("run", scope=None, cost=5)
async def run_case(ctx: Context, params: Case) -> None:
    await (MISTAKES.get(params.case) or REFUSED[params.case][0])(ctx, params)


@pytest.fixture
async def server(serve):
    server = await serve(procedures=__file__, routes=ROUTES)
    await indexes_built(server, ITEMS)
    return server


async def test_a_refused_value_is_charged_and_billed_and_an_apps_mistake_is_not(operator):
    tenant = await operator.tenant_on(prepaid=True)
    await operator.grant(tenant, 1000)
    for case, (_, params, status, cause) in REFUSED.items():
        error = await tenant.refused("awkward.run", case=case, **params)
        assert (error.data["httpStatus"], cause in error.message) == (status, True), (case, error.message)
        assert "secret" not in f"{error.message} {error.data}"
    for case in MISTAKES:
        assert await tenant.outcome("awkward.run", case=case, text="Hello") == "INTERNAL", case
    assert await operator.balance(tenant) == 1000 - 5 * len(REFUSED)
    assert await operator.billed(tenant) == 5 * len(REFUSED)


async def test_an_app_can_catch_a_refused_value_as_a_value_error(server):
    async def work(ctx):
        try:
            await ctx.emit("item.made", {"text": "x" * 70_000})
        except ValueError:
            return "caught"

    assert await run(await new_tenant(server), work) == "caught"


@settings(max_examples=1, phases=[Phase.generate])
@given(random=st.randoms(use_true_random=True))
async def test_no_value_given_to_ctx_causes_a_5xx(server, random):
    client, statuses = await new_tenant(server), []
    for _ in range(CALLS):
        try:
            await random.choice([run, run, run_atomic])(client, awkward_work(random))
            statuses.append(200)
        except RpcError as error:
            statuses.append(error.data["httpStatus"])
    assert {200, 400} <= set(statuses)
    assert max(statuses) < 500
