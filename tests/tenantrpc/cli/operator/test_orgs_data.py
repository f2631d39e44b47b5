import stat

import pytest

from server.store.database import connect
from tests.support.tenants import CALLERS, documents, ids_of, read_export, restore, traces

ORG = CALLERS["admin"]["organization"]


@pytest.fixture
def variables(cleared_mongo_url):
    return {"TENANTRPC_MONGO_URL": cleared_mongo_url}


@pytest.fixture
async def database(cleared_mongo_url):
    """A release's data, with no server."""
    await restore(cleared_mongo_url)
    async with connect(cleared_mongo_url) as opened:
        yield opened


async def test_an_export_goes_to_standard_output_or_whole_to_a_private_file(database, cli, tmp_path):
    file = tmp_path / "tenant.jsonl"
    file.write_text("earlier")
    assert "no such organization" in (await cli("orgs", "export", "org_unknown", "-o", file, code=1)).stderr
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(file, "earlier")]

    await cli("orgs", "export", ORG, "-o", file)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    written, printed = read_export(file.read_bytes()), read_export((await cli("orgs", "export", ORG)).stdout)
    assert written["record"] == printed["record"]
    assert [event["action"] for event in printed["auditEvent"]].count("organization.exported") == 2


async def test_a_deletion_asks_on_a_terminal_and_needs_no_server(database, cli, on_terminal):
    ids, before = await ids_of(database, ORG), await documents(database)
    code, shown = await on_terminal("orgs", "delete", ORG, typed="n\n")
    assert (code, f"Delete {ORG} (Example)" in shown) == (1, True)
    assert "no such organization" in (await cli("orgs", "delete", "operator", code=1)).stderr
    assert await documents(database) == before
    assert {"parked_usage", "sweeps"} <= await traces(database, ids)

    assert (await cli("orgs", "delete", ORG)).stdout == f"Deleted {ORG}.\n"
    # The purge jobs wait for a server to make their later passes. The recording's months are in the
    # future, so it has no statement.
    assert await traces(database, ids) == {"sweeps", "deleted_customers"}
    assert await database["sweeps"].count_documents({"passes": {"$ne": 1}}) == 0
    assert await on_terminal("orgs", "delete", ORG, "--yes") == (0, f"Deleted {ORG}.\r\n")
