"""A transaction that a dead server left open is aborted, or the log says why it cannot be."""

import asyncio

import pytest
from pymongo import MongoClient

from tests.support.replica_set import abandoned_transaction
from tests.support.waiting import eventually


@pytest.mark.parametrize("whose", ["the same user's", "another user's"])
async def test_it_is_aborted_with_the_rights_to_do_so(secured, database_name, serve, caplog, whose):
    url = theirs = secured.add_user(database_name)
    if whose == "another user's":
        rights = [{"resource": {"cluster": True}, "actions": ["inprog", "killAnySession"]}]
        with MongoClient(secured.url_for("root")) as root:
            root.admin.command("createRole", database_name, privileges=rights, roles=[])
        url = secured.add_user(database_name, "readWrite", database_name)
    admin = await (await serve(mongo_url=url)).new_organization()
    with abandoned_transaction(theirs, admin.org):
        assert await admin.outcome("apiKeys.create", name="blocked") == "OK"
    assert "killAnySession" not in caplog.text


@pytest.mark.parametrize("roles", [[], ["clusterMonitor"]], ids=["unseen", "seen"])
async def test_without_them_the_log_says_once_what_to_grant(
    secured, database_name, serve, caplog, monkeypatch, roles
):
    monkeypatch.setattr("server.store.abandoned._SUSPECT_AFTER_SECONDS", 0)
    server = await serve(mongo_url=secured.add_user(database_name, "readWrite", *roles))
    admin = await server.new_organization()

    async def is_logged():
        return "inprog and killAnySession" in caplog.text

    with abandoned_transaction(secured.add_user(database_name), admin.org):
        blocked = asyncio.ensure_future(admin.outcome("apiKeys.create", name="blocked"))
        await eventually(is_logged)
        await asyncio.sleep(1)
    assert await blocked == "OK"
    assert caplog.text.count("killAnySession") == 1
