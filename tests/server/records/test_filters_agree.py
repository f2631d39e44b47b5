"""For any model, filter and sort, a collection answers as plain Python does over the records as they read.

Each seed makes a first model and a later one, and stores records with both.
"""

import operator
import random
from collections.abc import Callable
from datetime import UTC, date, datetime
from decimal import Decimal
from enum import Enum
from typing import Any, NamedTuple
from uuid import UUID

import pytest
from pydantic import BaseModel, Field, create_model, model_validator
from typing_extensions import TypeAliasType

from server.records.declarations import APP_RECORDS
from tenantrpc import Collection
from tests.support.example_counts import examples
from tests.support.probe import ROUTES, context_of, new_tenant


class Size(Enum):
    SMALL = "s"
    LARGE = "l"


SCALARS = {
    int: [0, 1, -3, 2**63 - 1],
    float: [0.0, 0.5, -2.25, 1024.0],
    Decimal: [Decimal(0), Decimal("0.10"), Decimal("0.1"), Decimal("-7.25")],
    bool: [False, True],
    str: ["", "a.c", "Abc", "$é\n", "É(b"],
    date: [date(999, 1, 1), date(2030, 1, 2), date(2030, 10, 1)],
    datetime: [datetime(1960, 1, 1, tzinfo=UTC), datetime(2030, 1, 1, 12, tzinfo=UTC)],
    UUID: [UUID(int=1), UUID(int=10), UUID(int=2**127)],
    Size: list(Size),
}
KEYS = ["k", "a.b", "$gt", "x !="]
ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Path(NamedTuple):
    names: tuple
    kind: Any
    """One of SCALARS, or None for a model or a dict."""
    in_list: bool = False


class Shape(NamedTuple):
    """A type in the first model and in the later one."""

    first: Any
    later: Any
    make: Callable[[bool], Any]
    """Makes a value for the later model if given True, or else for the first."""
    paths: list[Path]


def below(name, shape):
    return [path._replace(names=(name, *path.names)) for path in shape.paths]


def scalar(chance, kind=None):
    kind = kind or chance.choice(list(SCALARS))
    return Shape(kind, kind, lambda _: chance.choice(SCALARS[kind]), [Path((), kind)])


def any_shape(chance, depth, *, is_item):
    form = (
        chance.choice(["scalar", "scalar", "model", "scalar" if depth else "model"])
        if depth < 2
        else "scalar"
    )
    item = shape = scalar(chance) if form == "scalar" else model(chance, depth + 1)
    holder = chance.choice([None, None, dict, None if is_item else list])
    if holder is list:
        shape = Shape(
            list[item.first],
            list[item.later],
            lambda is_later: [item.make(is_later) for _ in range(chance.randrange(3))],
            [path._replace(in_list=True) for path in item.paths],
        )
    elif holder is dict:
        keys = chance.sample(KEYS, 2)
        shape = Shape(
            dict[str, item.first],
            dict[str, item.later],
            lambda is_later: {key: item.make(is_later) for key in chance.sample(keys, chance.randrange(3))},
            [Path((), None), *below(keys[0], item)],
        )
    if chance.random() < 0.2:
        shape = shape._replace(later=TypeAliasType("Alias", shape.later))
    if chance.random() < 0.3:
        make = shape.make
        return Shape(
            shape.first | None,
            shape.later | None,
            lambda is_later: make(is_later) if chance.random() < 0.7 else None,
            shape.paths,
        )
    return shape


def renaming(name):
    def rename(data):
        return (
            {name: data[f"old_{name}"], **data} if isinstance(data, dict) and f"old_{name}" in data else data
        )

    return rename


def deriving(name):
    def derive(self):
        setattr(self, name, self.base % 3)
        return self

    return derive


def model(chance, depth, upgrades=None):
    """A model whose fields each have a history. Only a record's own model has `upgrades` to add to."""
    first, later, validators = {"base": (int, ...)}, {"base": (int, ...)}, {}
    shapes = {"base": scalar(chance, int)}
    histories = ["kept", "dropped", "constant", "constant", "none", "empty", "generated"]
    histories += ["renamed", "derived"] * (chance.random() < 0.4)
    histories += ["moved", "negated"] * (upgrades is not None and chance.random() < 0.4)
    for number in range(2 if depth else 5):
        history = chance.choice(histories)
        name, shape = f"{history}{number}", any_shape(chance, depth, is_item=history == "empty")
        match history:
            case "kept":
                first[name], later[name] = (shape.first, ...), (shape.later, ...)
            case "dropped":
                first[name] = (int, 7)
                continue
            case "constant":
                later[name] = (shape.later, shape.make(True))
            case "none":
                later[name] = (shape.later | None, None)
            case "empty":
                paths = [path._replace(in_list=True) for path in shape.paths]
                later[name] = (list[shape.later], Field(default_factory=list))
                shape = shape._replace(make=lambda _, make=shape.make: [make(True)], paths=paths)
            case "generated":
                later[name] = (shape.later, Field(default_factory=lambda *, make=shape.make: make(True)))
            case "renamed" | "moved":
                first[f"old_{name}"] = (shape.first, ...)
                later[name] = (shape.later, chance.choice([..., shape.make(True)]))
                if history == "moved":
                    upgrades.append(renaming(name))
                else:
                    validators[name + "_"] = model_validator(mode="before")(staticmethod(renaming(name)))
            case "derived":
                shape, later[name] = scalar(chance, int), (int, 0)
                validators[name + "_"] = model_validator(mode="after")(deriving(name))
            case "negated":
                shape = scalar(chance, bool)
                first[name] = later[name] = (bool, ...)
                upgrades.append(lambda data, name=name: data | {name: not data[name]})
        shapes[name] = shape
    own = {} if depth else {"id": (str, ...)}
    reordered = dict(chance.sample(list(later.items()), len(later)))
    models = [
        create_model("First", **own, **first),
        create_model("Later", __validators__=validators, **own, **reordered),
    ]

    def make(is_later):
        names = [name for name in (later if is_later else first) if not name.startswith("dropped")]
        fields = {name: shapes[name.removeprefix("old_")].make(is_later) for name in names}
        return models[is_later](**fields) if depth else fields

    paths = [path for name, shape in shapes.items() for path in below(name, shape)]
    return Shape(*models, make, [Path((), None), *paths] if depth else paths)


def values_at(value, names):
    """The values at a path. A list stands for its items, and what is missing for None."""
    if isinstance(value, list):
        items = [item for item in value if item is not None or not names]
        return [each for item in items for each in values_at(item, names)]
    if not names or value is None:
        return [value]
    return values_at(
        getattr(value, names[0]) if isinstance(value, BaseModel) else value.get(names[0]), names[1:]
    )


def comparable(value):
    return value.value if isinstance(value, Enum) else value


def holds(record, path, comparison, wanted):
    values = values_at(record, path.names)
    present = [comparable(each) for each in values if each is not None]
    match comparison:
        case "" | "!=":
            return (wanted in values) == (comparison == "")
        case "in" | "not in":
            return any(each in wanted for each in values) == (comparison == "in")
        case "contains":
            return any(wanted.lower() in each.lower() for each in present)
        case "starts with":
            return any(each.lower().startswith(wanted.lower()) for each in present)
    return any(ORDERINGS[comparison](each, comparable(wanted)) for each in present)


def is_spelled(path):
    """Whether the path can be written as text with dots."""
    return all(name.isidentifier() for name in path.names)


def any_condition(chance, path, records):
    """Return a filter's key and value, and the same for `holds`."""
    pool = SCALARS.get(path.kind) or [each for record in records for each in values_at(record, path.names)]
    comparisons = ["", "!=", "in", "not in", *(ORDERINGS if path.kind else ())]
    comparisons += ["contains", "starts with"] * 3 * (path.kind is str)
    comparison = chance.choice(comparisons) if is_spelled(path) else ""
    if comparison in ORDERINGS:
        wanted = chance.choice(pool)
    elif comparison in ("contains", "starts with"):
        wanted = chance.choice(["", "a", "B", ".", "é", "$", "(", "\n", "a.c"])
    elif comparison in ("in", "not in"):
        wanted = chance.choices([*pool, None], k=chance.randrange(3))
    else:
        wanted = chance.choice([*pool, None])
    key = f"{'.'.join(path.names)} {comparison}".strip() if is_spelled(path) else path.names
    return key, (path, comparison, wanted)


def any_filter(chance, paths, records):
    """Return a filter, and the records that match it."""
    alternatives = [
        dict(
            any_condition(chance, path, records) for path in chance.choices(paths, k=chance.choice([1, 1, 2]))
        )
        for _ in range(chance.choice([1, 1, 2]))
    ]
    where = [{key: wanted for key, (_, _, wanted) in each.items()} for each in alternatives]
    matching = [
        record
        for record in records
        if any(all(holds(record, *condition) for condition in each.values()) for each in alternatives)
    ]
    return where[0] if len(where) == 1 else where, matching


def one_value(record, path):
    (value,) = values_at(record, path.names)
    return value


def rank(value):
    return value is not None, comparable(value)


async def paged(collection, where, **options):
    found, cursor = await collection.page(where, limit=3, **options)
    while cursor:
        more, cursor = await collection.page(where, limit=3, cursor=cursor, **options)
        found += more
    return found


async def check_sorting(chance, collection, where, matching, paths):
    keys = [
        (path, chance.random() < 0.5) for path in chance.sample(paths, min(len(paths), chance.randint(1, 2)))
    ]
    expected = matching[::-1] if keys[-1][1] else list(matching)
    for path, is_descending in reversed(keys):
        expected.sort(key=lambda record, path=path: rank(one_value(record, path)), reverse=is_descending)
    sort = ["-" * is_descending + ".".join(path.names) for path, is_descending in keys]
    assert await collection.find(where, sort=sort) == expected, (where, sort)
    assert await paged(collection, where, sort=sort) == expected, (where, sort)


async def check_totals(chance, collection, where, matching, paths):
    by, summed = (
        chance.choice(paths),
        chance.choice([each for each in paths if each.kind in (int, float, Decimal)]),
    )
    groups = {}
    for record in matching:
        groups.setdefault(one_value(record, by), []).append(one_value(record, summed) or 0)
    expected = [(key, len(groups[key]), sum(groups[key])) for key in sorted(groups, key=rank)]
    by_name, summed_name = ".".join(by.names), ".".join(summed.names)
    totals = await collection.totals(where, by=by_name, sum=summed_name)
    found = [(each.key, each.count, each.sums[summed_name]) for each in totals]
    assert found == expected, (where, by_name, summed_name)


@pytest.fixture(scope="module")
async def server(serve_shared):
    return await serve_shared(routes=ROUTES)


@pytest.fixture(scope="module")
async def ctx(server):
    return await context_of(await new_tenant(server))


@pytest.mark.parametrize("seed", range(examples(60)))
async def test_answers_equal_those_of_python_over_the_records_as_they_read(server, ctx, monkeypatch, seed):
    chance, name, upgrades = random.Random(seed), f"things{seed}", []
    shape = model(chance, 0, upgrades)
    old = ctx.collection(name, shape.first)
    if upgrades or chance.random() < 0.5:
        declared = Collection(name, shape.later, upgrades=upgrades)
        monkeypatch.setitem(server.runtime.app_storage.collections, name, declared)
    new = ctx.collection(name, shape.later)
    share_of_new = chance.choice([0, 0.5, 0.5, 0.5, 1])
    for _ in range(8):
        is_later = chance.random() < share_of_new
        await (new if is_later else old).insert(shape.make(is_later))
    # This is asked before any read has stored what a `default_factory` gives.
    early_path = chance.choice([path for path in shape.paths if path.kind])
    key, early = any_condition(chance, early_path, [])
    early_count = await new.count({key: early[-1]})
    records = await new.find()
    assert early_count == sum(holds(record, *early) for record in records), early
    for path in shape.paths * 2:
        key, condition = any_condition(chance, path, records)
        expected = sum(holds(record, *condition) for record in records)
        assert await new.count({key: condition[-1]}) == expected, condition
    single = [path for path in shape.paths if path.kind and is_spelled(path) and not path.in_list]
    tenant = {"organization_id": ctx.organization_id, "collection": name}

    for _ in range(3):
        where, matching = any_filter(chance, shape.paths, records)
        assert await new.find(where) == matching, where
        assert await new.count(where) == len(matching), where
        assert await paged(new, where, newest_first=True) == matching[::-1], where
        await check_sorting(chance, new, where, matching, single)
        await check_totals(chance, new, where, matching, single)
        stored = await server.runtime.database[APP_RECORDS].find(tenant, sort=[("_id", 1)]).to_list(None)
        watched = [each["_id"] for each in stored if new.watch(where)._judge.matches(each)]
        assert watched == [record.id for record in matching], where
        record = chance.choice(records)
        assert await new.update(record.id, {}, where=where) == (record if record in matching else None), where
