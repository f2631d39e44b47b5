import stat

import pytest
from pymongo import MongoClient

from tests.support.processes import run_cli


@pytest.mark.slow("cluster")
async def test_a_running_embedded_database_moves_to_a_cluster(launch, first_admin, tmp_path, empty_mongo_url):
    embedded = launch()
    admin = first_admin(embedded)
    persona = await admin.new_persona()
    spent, revoked = await admin.new_key(rateLimitMax=1), await admin.new_key()
    await spent.call("auth.whoami")
    await admin.call("apiKeys.revoke", id=revoked.id)
    events = await admin.call("audit.list")
    run_cli("backup", "live.backup", cwd=tmp_path, check=True)
    assert stat.S_IMODE((tmp_path / "live.backup").stat().st_mode) == 0o600
    embedded.stop()
    run_cli("backup", "stopped.backup", cwd=tmp_path, check=True)

    for file, where in [
        ("live.backup", ("--data-dir", "restored")),
        ("stopped.backup", ("--mongo-url", empty_mongo_url)),
    ]:
        run_cli("restore", file, *where, cwd=tmp_path, check=True)
        url = launch(*where).url
        assert await admin.but(url=url).call("audit.list") == events
        assert (await admin.but(url=url).call("persona.get", id=persona))["id"] == persona
        assert await revoked.but(url=url).outcome() == "AUTH_KEY_REVOKED"
    assert await spent.but(url=url).outcome() == "RATE_LIMIT_EXCEEDED"
    assert "not empty" in run_cli("restore", file, *where, cwd=tmp_path).stderr


def test_a_damaged_file_changes_nothing_and_half_a_restore_is_not_served(tmp_path, empty_mongo_url):
    source, target = empty_mongo_url, empty_mongo_url.replace("?", "_copy?")
    run_cli("orgs", "create", "Acme", "--mongo-url", source, cwd=tmp_path, check=True)
    run_cli("backup", "whole", "--mongo-url", source, cwd=tmp_path, check=True)
    (tmp_path / "cut").write_bytes((tmp_path / "whole").read_bytes()[:-4])
    assert "damaged" in run_cli("restore", "cut", "--mongo-url", target, cwd=tmp_path).stderr
    with MongoClient(target) as client:
        database = client.get_database()
        assert database.list_collection_names() == []
        database.meta.insert_one({"_id": "restoring"})
        database.organizations.insert_one({"_id": "half"})
        assert "did not finish" in run_cli("serve", "--port", 0, "--mongo-url", target, cwd=tmp_path).stderr
        run_cli("restore", "whole", "--mongo-url", target, cwd=tmp_path, check=True)
        assert [each["name"] for each in database.organizations.find()] == ["Acme"]
