"""Sources that a release stored are searched as new ones are."""

from tests.releases.test_data import restore
from tests.releases.wire import headers_of
from tests.support.api import Client


async def test_a_restored_source_is_found_the_new_way_and_can_be_changed(
    release, serve, prepared_mongo_url, http, tmp_path
):
    restore(release, "--mongo-url", prepared_mongo_url, cwd=tmp_path)
    server = await serve(mongo_url=prepared_mongo_url, procedures=str(release.app))
    client, headers = (
        Client(http, server.url, None, None, None),
        headers_of(release.manifest["callers"]["admin"]),
    )

    async def call(method, **params):
        return await client.call(method, headers=headers, **params)

    await call("organization.update", monthlyMessageLimit=100)
    (source,) = [each for each in (await call("sources.list"))["items"] if each["title"] == "Shipping"]
    session = await call("chat.createSession", personaId=source["personaId"])

    async def cited(message):
        answer = await call("chat.sendMessage", sessionId=session["id"], message=message)
        return {citation["sourceId"] for citation in answer["citations"]}

    # A part of a compound, which the release did not find.
    assert await cited("parcelservice") == {source["id"]}
    await call("sources.update", id=source["id"], text="カードへの返金は五日です。")
    assert (await cited("返金"), await cited("parcels")) == ({source["id"]}, set())
