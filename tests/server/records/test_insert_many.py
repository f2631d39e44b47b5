from decimal import Decimal

import pytest
from pydantic import BaseModel, field_validator

from tenantrpc import ApiError, Collection
from tests.support.probe import ROUTES, context_of, indexes_built, job, new_tenant, run_stream

BOTH = pytest.mark.parametrize("procedure", ["probe.plain", "probe.atomic"])


class Seat(BaseModel):
    id: str
    code: str | None = None
    row: Decimal | None = None
    place: int | None = None

    @field_validator("code")
    @classmethod
    def upper(cls, code):
        return code and code.upper()


SEATS = Collection("seats", Seat, unique=["code", ("row", "place")])


@pytest.fixture
async def server(serve):
    server = await serve(routes=ROUTES, collections=[SEATS])
    await indexes_built(server, SEATS)
    return server


@pytest.fixture
async def tenant(server):
    return await new_tenant(server)


@BOTH
async def test_rows_are_validated_stored_in_order_and_watched(server, tenant, procedure):
    async def events(ctx):
        async with ctx.collection(SEATS).watch({"place": 7}) as changes:
            yield "ready"
            async for change in changes:
                yield change

    async def store(ctx):
        assert await ctx.collection(SEATS).insert_many([]) == []
        made[:] = await ctx.collection(SEATS).insert_many([{"code": f"a{n}", "place": n} for n in range(600)])

    made, stream = [], await run_stream(tenant, events)
    await stream.next()
    await tenant.call(procedure, **job(store))
    assert [seat.code for seat in made] == [f"A{n}" for n in range(600)]
    assert await (await context_of(tenant)).collection(SEATS).find() == made
    assert (await stream.next())["record"]["id"] == made[7].id
    stream.drop()
    assert await (await context_of(await new_tenant(server))).collection(SEATS).count() == 0


@BOTH
async def test_one_bad_row_stores_none_even_if_the_error_is_caught(tenant, procedure):
    seats = (await context_of(tenant)).collection(SEATS)
    await seats.insert({"code": "taken", "row": 1, "place": 2})

    async def store(ctx):
        for rows, reason, details in [
            ([{"place": "x"}], "INVALID_INPUT", {"row": 1}),
            ([{"code": "Taken"}], "ALREADY_EXISTS", {"fields": ["code"]}),
            ([{"code": "b"}, {"code": "B"}], "ALREADY_EXISTS", {"fields": ["code"]}),
            (
                [{"row": 3, "place": 3}, {"row": "1.0", "place": 2}],
                "ALREADY_EXISTS",
                {"fields": ["row", "place"]},
            ),
            (
                [{"row": 3, "place": 3}, {"row": "3.0", "place": 3}],
                "ALREADY_EXISTS",
                {"fields": ["row", "place"]},
            ),
            ([{}] * 10_000, "BODY_TOO_LARGE", {}),
        ]:
            with pytest.raises(ApiError) as refusal:
                await ctx.collection(SEATS).insert_many([{"code": "good"}, *rows])
            assert refusal.value.reason == reason
            assert details.items() <= refusal.value.details.items()
        with pytest.raises(TypeError, match="takes a list"):
            await ctx.collection(SEATS).insert_many({"code": "one"})
        # Between them they have the stored seat's row and place, but neither has both.
        await ctx.collection(SEATS).insert_many([{"row": 1, "place": 1}, {"row": 2, "place": 2}])

    await tenant.call(procedure, **job(store))
    assert [(seat.row, seat.place) for seat in await seats.find()] == [(1, 2), (1, 1), (2, 2)]
