from urllib.parse import unquote, urlsplit

from tests.support.proxy import Proxy
from tests.support.waiting import eventually, is_served


async def test_a_primary_that_is_too_far_away_is_named(serve, mongo_url, caplog):
    async with Proxy(unquote(urlsplit(mongo_url).netloc)) as link:
        server = await serve(mongo_url=f"mongodb://127.0.0.1:{link.port}/tenantrpc?directConnection=true")
        admin = await server.new_organization()
        link.delay = 0.55

        async def is_unready_with_the_cause():
            return "too slowly" in await (await admin.request("GET", "/readyz")).text()

        await eventually(is_unready_with_the_cause, 20)
        assert await admin.outcome() == "STORE_UNAVAILABLE"
        assert caplog.text.count("MongoDB is too far away or too slow") == 1
        link.delay = 0
        await eventually(lambda: is_served(admin))
        await server.stop()
