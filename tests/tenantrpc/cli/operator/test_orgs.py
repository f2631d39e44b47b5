import json
from concurrent.futures import ThreadPoolExecutor

from tests.support.api import Client
from tests.support.processes import create_organization, run_cli


def client_for(made, http, server):
    return Client(http, server.url, made["organizationId"], made["key"], made["keyId"])


async def test_organizations_are_made_whether_or_not_the_server_is_up(launch, http, tmp_path):
    with ThreadPoolExecutor() as pool:
        early = list(pool.map(lambda _: create_organization(cwd=tmp_path), range(2)))
    server = launch()
    assert "trk_" not in server.output
    for made in [*early, create_organization(cwd=tmp_path)]:
        assert await client_for(made, http, server).call("auth.whoami") == {
            "organizationId": made["organizationId"],
            "keyId": made["keyId"],
            "ownerId": None,
            "role": "admin",
            "scopes": ["*"],
            "environment": "live",
        }


async def test_an_operator_lists_suspends_and_rescues(launch, first_admin, http, tmp_path):
    def orgs(*arguments):
        return run_cli("orgs", *arguments, cwd=tmp_path, check=True).stdout

    server = launch()
    admin = first_admin(server)
    await admin.call("organization.update", name="Acme\x1b[2J", maxKeys=1, keysMayManageKeys=False)
    orgs("suspend", admin.org)
    assert await admin.outcome() == "ORG_SUSPENDED"
    assert [(row["id"], row["suspended"], row["keys"]) for row in json.loads(orgs("list", "--json"))] == [
        (admin.org, True, 1)
    ]
    assert "Acme\\x1b[2J" in orgs("list")
    orgs("resume", admin.org)
    assert await admin.outcome() == "OK"

    rescue = client_for(
        json.loads(orgs("issue-key", admin.org, "--let-keys-manage-keys", "--json")), http, server
    )
    assert len(await rescue.call("apiKeys.list")) == 2
    (event,) = (await rescue.call("audit.list", action="organization.suspended"))["items"]
    assert event["actor"]["type"] == "operator"
    unknown = run_cli("orgs", "suspend", "org_unknown", cwd=tmp_path)
    assert (unknown.returncode, unknown.stderr) == (
        1,
        "Error: There is no such organization. Check the id.\n",
    )


def test_a_mistyped_data_folder_is_not_created(tmp_path):
    assert "no data folder" in run_cli("orgs", "list", "--data-dir", "typo", cwd=tmp_path).stderr
    assert list(tmp_path.iterdir()) == []
