import asyncio

from server.store.database import connect
from tests.support.api import new_operator
from tests.support.tenants import STILL_TO_BILL, add_records, ids_of, purged, traces

RECORDS = 30_000


async def test_a_deletion_that_kill_9_cut_short_is_finished_after_a_start(
    launch, serve, cleared_mongo_url, http
):
    doomed = launch("--mongo-url", cleared_mongo_url)
    async with connect(cleared_mongo_url) as database:
        operator, records = await new_operator(database, http, doomed.url), database["own_records"]
        admin, neighbour = await operator.new_tenant(), await operator.new_tenant()
        ids = await ids_of(database, admin.org)
        await add_records(database, admin.org, RECORDS)
        first = (await records.find_one(sort=[("_id", 1)]))["_id"]
        await add_records(database, neighbour.org, 10)

        deleting = asyncio.create_task(operator.outcome("orgs.delete", id=admin.org))
        while await records.find_one({"_id": first}):
            pass
        doomed.process.kill()
        await asyncio.gather(deleting, return_exceptions=True)

        # The start leaves the work to the background, where the dead server's lease still holds it.
        server = await serve(mongo_url=cleared_mongo_url)
        assert 0 < await records.count_documents({"organization_id": admin.org}) < RECORDS
        assert [await each.but(url=server.url).outcome() for each in (admin, neighbour)] == [
            "AUTH_INVALID_KEY",
            "OK",
        ]
        await purged(database)
        assert await traces(database, ids) == {"sweeps", *STILL_TO_BILL}
        assert await records.count_documents({}) == 10
