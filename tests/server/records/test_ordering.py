import base64
import contextlib
import itertools
import math
import random
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

import bson
import pytest
from pydantic import BaseModel

from server.records.declarations import APP_RECORDS
from server.store.ids import new_id
from tenantrpc import ApiError, Collection
from tests.support.probe import ROUTES, context_of, indexes_built, run_atomic


class Place(BaseModel):
    city: str


class Row(BaseModel):
    id: str
    status: str = "open"
    priority: Any = None
    number: int | None = None
    place: Place | None = None
    tags: list[str] = []


ROWS = Collection("sorted_rows", Row, unique=["number"], indexes=[("status", "-priority")])
MOMENT = datetime(2030, 1, 1, tzinfo=UTC)
ASCENDING = [None, math.nan, -math.inf, -1, 2, Decimal("2.5"), "", "a", {"a": 1}, b"x", False, True, MOMENT]


@pytest.fixture
async def server(serve):
    return await serve(routes=ROUTES, collections=[ROWS])


@pytest.fixture
async def rows(admin):
    return (await context_of(admin)).collection(ROWS)


async def store(server, admin, data):
    tenant = {"organization_id": admin.org, "environment": "live", "collection": ROWS.name}
    documents = [{"_id": new_id("rec"), **tenant, "data": each} for each in data]
    await server.runtime.database[APP_RECORDS].insert_many(documents)
    return [document["_id"] for document in documents]


async def paged(rows, where=None, **options):
    found, cursor = await rows.page(where, **options)
    while cursor:
        more, cursor = await rows.page(where, cursor=cursor, **options)
        found += more
    return [row.id for row in found]


async def test_pages_have_each_record_once_whatever_the_values(server, admin, rows):
    chance = random.Random(1)
    ranks = dict.fromkeys(await store(server, admin, [{"status": "open"}] * 2), (0, "open"))
    for rank in chance.sample(range(len(ASCENDING)), k=2 * len(ASCENDING), counts=[2] * len(ASCENDING)):
        row = await rows.insert({"priority": ASCENDING[rank], "status": chance.choice(["open", "shut"])})
        ranks[row.id] = rank, row.status
    upward = sorted(ranks, key=lambda id: (ranks[id][0], id))
    downward = upward[::-1]
    oldest_first = sorted(ranks, key=lambda id: (-ranks[id][0], id))
    for options, expected in [
        ({"sort": "priority"}, upward),
        ({"sort": "-priority"}, downward),
        ({"sort": ("-priority", "id")}, oldest_first),
        ({"sort": "priority", "newest_first": True}, oldest_first[::-1]),
        ({"sort": ["status", "-priority"]}, sorted(downward, key=lambda id: ranks[id][1])),
        ({"sort": "-place.city"}, sorted(ranks, reverse=True)),
        ({"sort": "id"}, sorted(ranks)),
    ]:
        assert [row.id for row in await rows.find(**options)] == expected, options
        assert [await paged(rows, limit=limit, **options) for limit in (1, 5)] == [expected] * 2, options
    still_open = [id for id in upward if ranks[id][1] == "open"]
    assert await paged(rows, {"status": "open"}, sort="priority", limit=2) == still_open


async def test_changes_between_pages_move_no_other_record(admin, rows):
    made = [await rows.insert({"priority": number // 2}) for number in range(8)]
    first, cursor = await rows.page(sort="priority", limit=3)
    await rows.delete(made[2].id)
    await rows.update(made[4].id, {"priority": -1})
    await rows.insert({"priority": 0})
    assert first + (await rows.page(sort="priority", cursor=cursor))[0] == made[:4] + made[5:]

    async def inside(ctx):
        await ctx.collection(ROWS).insert({"priority": 9})
        return len(await paged(ctx.collection(ROWS), sort="-priority", limit=2))

    assert await run_atomic(admin, inside) == 9


async def test_a_cursor_stays_short_and_a_page_small(server, admin, rows):
    ids = await store(server, admin, [{"status": f"{number:03}" + "x" * 20_000} for number in range(300)])
    first, cursor = await rows.page(sort="status", limit=1000)
    assert len(cursor) < 200
    assert len(first) < 300
    seen, following = list(first), cursor
    while following:
        more, following = await rows.page(sort="status", cursor=following, limit=1000)
        seen += more
    assert [row.id for row in seen] == ids
    await rows.delete(first[-1].id)
    with pytest.raises(ApiError, match=r"cursor: .* has changed"):
        await rows.page(sort="status", cursor=cursor)


async def test_a_cursor_and_a_sort_are_a_clients_input(rows, stranger):
    made = [await rows.insert({"priority": number}) for number in range(3)]
    _, cursor = await rows.page(sort="priority", limit=1)
    raw = base64.urlsafe_b64decode(cursor + "==")
    positions = [[], [1], [1, 2], [1, 2, "a"], [[1], "a"], [{"$ne": 1}, "a"], [bson.Regex(".*"), "a"], "a"]
    forged = [bson.encode(bson.decode(raw) | {"at": at}) for at in positions]
    for bad in [
        made[0].id,
        "é\ud800",
        "A" * 9999,
        *(base64.urlsafe_b64encode(each).decode() for each in forged),
    ]:
        with pytest.raises(ApiError, match="cursor: This is not a cursor"):
            await rows.page(sort="priority", cursor=bad)
    chance = random.Random(1)
    for _ in range(300):
        damaged = bytearray(raw)
        damaged[chance.randrange(len(raw))] = chance.choice([*range(20), 127, 255])
        with contextlib.suppress(ApiError):
            found, _ = await rows.page(sort="priority", cursor=base64.urlsafe_b64encode(damaged).decode())
            assert found == made[3 - len(found) :]
    with pytest.raises(ApiError, match="another sort order"):
        await rows.page(sort="-priority", cursor=cursor)
    assert await (await context_of(stranger)).collection(ROWS).page(sort="priority", cursor=cursor) == (
        [],
        None,
    )
    for sort in (
        "",
        "-",
        "$natural",
        "place.town",
        "tags",
        "--status",
        (),
        ("status", "-status"),
        5,
        "\ud800",
    ):
        with pytest.raises(ApiError, match="sort: "):
            await rows.find(sort=sort)


@pytest.mark.usefixtures("no_upkeep")
async def test_an_indexed_page_examines_only_its_own_records(server, admin, rows):
    await indexes_built(server, ROWS)
    statuses, priorities = ("open", "shut"), (None, 1, 2)
    data = [{"status": statuses[n % 2], "priority": priorities[n % 3], "number": n} for n in range(3000)]
    await store(server, admin, data)

    async def examined():
        counts = (await server.runtime.database.handle.command("serverStatus"))["metrics"]["queryExecutor"]
        return max(counts["scanned"], counts["scannedObjects"])

    for where, sort in [
        ({"status": "open"}, "-priority"),
        ({"status": "open"}, "priority"),
        ({"status in": statuses}, "-priority"),
        (None, ("status", "-priority")),
        (None, "-number"),
        ({"number": 2999}, None),
    ]:
        cursor = None
        # Short pages start deep among ties, cross into the next value or the nulls, and reach the end.
        for limit in itertools.cycle((245, 10, 240, 10, 490, 10)):
            costs = []
            # The counter is the whole mongod's, so background work can add to one reading.
            for _ in range(3):
                before = await examined()
                found, next_cursor = await rows.page(where, sort=sort, cursor=cursor, limit=limit)
                costs.append(await examined() - before)
            assert 0 < len(found) <= min(costs) < limit + 40, (where, sort, limit)
            cursor = next_cursor
            if cursor is None:
                break
