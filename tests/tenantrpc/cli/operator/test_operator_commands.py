"""The commands that work straight on the database, beside a running server."""

import asyncio
import csv
import json
import re
import shlex
import sys
from datetime import UTC, datetime

import pytest
import time_machine
from click.testing import CliRunner

from server.services.operator import reports
from server.settings import SetupError
from tenantrpc.cli.main import tenantrpc
from tests.sdks.programs import run
from tests.support import depot, metered
from tests.support.api import Client, Operator
from tests.support.waiting import eventually

WITH_APP = f"--procedures {shlex.quote(metered.__file__)}"


@pytest.fixture
async def server(serve, cleared_mongo_url):
    return await serve(mongo_url=cleared_mongo_url, procedures=metered.__file__)


@pytest.fixture
def command(server, cleared_mongo_url):
    """Runs a command line in this process, which saves each its imports. Returns the output, or the error."""

    def invoke(arguments, code):
        variables = {"TENANTRPC_MONGO_URL": cleared_mongo_url, "TENANTRPC_PROCEDURES": None}
        try:
            done = CliRunner().invoke(tenantrpc, arguments, env=variables, catch_exceptions=False)
        except SetupError as error:
            assert code == 1, error
            return str(error)
        assert done.exit_code == code, done.output
        assert not (code and done.stdout)
        if code:
            return done.stderr
        return json.loads(done.stdout) if "--json" in arguments else done.stdout

    return lambda line, *more, code=0: asyncio.to_thread(invoke, [*shlex.split(line), *more], code)


async def test_an_operator_keys_life(command, server, http):
    made = await command("operator-keys create Website --json")
    assert list(made) == ["keyId", "key"]
    website = Operator(http, server.url, None, made["key"], made["keyId"], path="/operator/rpc")
    secret = await command("operator-keys create 'Far\x1b[2J' --allowed-ip 203.0.113.0/24")
    assert await website.outcome("plans.list") == "OK"
    assert await website.but(key=secret.strip()).outcome("plans.list") == "IP_NOT_ALLOWED"

    listed = await command("operator-keys list")
    assert re.search(r"trk_operator_live_\w{8} +operator +active .* 203.0.113.0/24 +Far\\x1b\[2J", listed)
    assert website.key not in listed + await command("operator-keys revoke", website.key, code=2)
    await command("operator-keys revoke", website.id)
    assert await website.outcome("plans.list") == "AUTH_KEY_REVOKED"
    assert "revoked already" in await command("operator-keys revoke", website.id, code=1)
    assert len(await command("operator-keys list --json")) == 1
    everything = await command("operator-keys list --json --include-revoked")
    assert [(key["role"], bool(key["revokedAt"])) for key in everything] == [
        ("operator", True),
        ("operator", False),
    ]


async def test_overage_is_stated_and_credits_are_taken_back(command, operator, http):
    assert "with --quota" in await command("plans set pro --overage bill", code=2)
    made = await command("""plans set pro --quota 3/month --overage bill --metadata '{"price": 9}'""")
    assert "quota 3/month, overage bill." in made
    assert (await operator.call("plans.list"))[0]["metadata"] == {"price": 9}
    creating = "orgs create Acme --plan pro --json --billing-anchor"
    assert "--billing-anchor: Give a whole hour" in await command(f"{creating} 2020-01-31T09:30:00Z", code=2)
    assert "--key: ownerId" in await command(f"{creating} none --key", '{"ownerId": "mem_1"}', code=2)
    made = await command(f"{creating} 2020-01-31T09:00:00Z --key", '{"rateLimitEnabled": false}')
    acme = Client(http, operator.url, made["organizationId"], made["key"], made["keyId"])
    await acme.call("work.one", units=1999)
    await command("orgs reset-limits", acme.org)
    await acme.call("work.one")

    stated = await operator.call("statements.get", organizationId=acme.org)
    assert (
        await command("statements --json") == await command("statements --json --org", acme.org) == [stated]
    )
    assert re.search(r"T09:00Z +no +pro +2001 +4 +1997 +0 +-$", await command("statements"))
    assert await command("statements --json --at 2020-01-01") == []
    assert (await command("orgs update --json --billing-anchor none", acme.org))["billingAnchor"] is None

    await operator.grant(acme, 10, "p-1")
    for _ in range(2):
        assert await command(f"credits revoke {acme.org} 4 --idempotency-key p-1 --json") == {"balance": 6}
    assert re.search(r" -4 +6 +p-1\n.* 10 +10 +p-1$", await command("credits list", acme.org))
    assert "no such organization" in await command("credits list org_1", code=1)


async def test_an_operator_key_takes_scopes_and_gives_a_link(command, server, http):
    error = await command("operator-keys create Staff --scope support:read", code=2)
    assert "There is no scope support:read" in error and "orgs:read, orgs:write" in error
    assert "not both" in await command("operator-keys create Staff --read-only --scope orgs:write", code=2)
    await command(
        "operator-keys create Staff --scope support:read --scope orgs:write --procedures", depot.__file__
    )
    key_id = (await command("operator-keys create Reader --read-only --json"))["keyId"]
    assert re.search(
        r"Staff +support:read,orgs:write\n.*Reader +\*:read", await command("operator-keys list")
    )

    link = await command(f"operator-keys link {key_id} --public-url https://api.example.com --json")
    token = link["url"].removeprefix("https://api.example.com/operator/#/link/")
    session = await Operator(http, server.url, None, token, key_id, path="/operator/rpc").call(
        "console.signIn"
    )
    assert (session["keyName"], session["scopes"]) == ("Reader", ["*:read"])
    assert "no such operator key" in await command("operator-keys link key_unknown", code=1)


async def test_a_plan_is_set_by_flags_or_json_and_deleted(command, operator):
    flags = (
        "--rate-limit 10/s --rate-limit 100/1h@work.five --quota 50/lifetime@work --prepaid --max-keys 2 "
        "--max-members 3 --max-concurrent-calls 4 --monthly-message-limit 0 --scope work:premium"
    )
    error = await command(f"plans set full {flags}", code=2)
    assert "--quota: appliesTo" in error and "checked against --procedures" in error
    full = await command(f"plans set full {flags} {WITH_APP} --default --json")
    assert full["limits"] == {
        "windows": [
            {"max": 10, "timeWindow": 1000, "appliesTo": None},
            {"max": 100, "timeWindow": 3_600_000, "appliesTo": "work.five"},
        ],
        "quota": {"max": 50, "period": "lifetime", "appliesTo": "work", "overage": "refuse"},
        "prepaid": True,
        "maxKeys": 2,
        "maxMembers": 3,
        "maxConcurrentCalls": 4,
        "monthlyMessageLimit": 0,
        "scopes": ["work:premium"],
        "maxStoredBytes": None,
    }
    copy = await command(
        f"plans set copy {WITH_APP} --json --quota none --limits", json.dumps(full["limits"])
    )
    assert copy["limits"] == full["limits"] | {"quota": None}
    assert await command("plans list --json") == await operator.call("plans.list") == [copy, full]
    assert (await command("plans list")).splitlines()[2] == (
        "full  yes      rate-limit 10/1s, rate-limit 100/1h@work.five, quota 50/lifetime@work, prepaid, "
        "max-keys 2, max-members 3, max-concurrent-calls 4, monthly-message-limit 0, scopes work:premium"
    )

    await operator.call("orgs.create", name="On the default")
    assert "Organizations are on this plan" in await command("plans delete full", code=1)
    assert await command("plans delete copy --json") == {"deleted": True}
    assert await operator.call("plans.list") == [full]


@pytest.mark.usefixtures("no_upkeep")
async def test_an_organization_is_made_once_and_changed(command, server, operator, http):
    await command("orgs create Planless")
    assert (await command("orgs list")).split()[:6] == ["ID", "STATE", "KEYS", "CREATED", "STORED", "NAME"]
    await operator.call("plans.set", id="free", limits={"quota": {"max": 1, "period": "month"}})
    signing_up = """orgs create Acme --plan free --external-id c-1 --metadata '{"tier": 1}' --json"""
    made = await command(signing_up)
    assert await command(signing_up) == made | {"keyId": None, "key": None}
    acme = Client(http, server.url, made["organizationId"], made["key"], made["keyId"])
    assert [await acme.outcome("work.one") for _ in range(2)] == ["OK", "QUOTA_EXCEEDED"]
    assert re.search(r"PLAN  NAME\n.* -     Planless\n.* free  Acme\n", await command("orgs list"))
    assert (await command("orgs list --json"))[1].items() >= {"plan": "free", "externalId": "c-1"}.items()

    changed = await command(
        "orgs update --quota 2/month --max-stored-bytes 2GB --name Acme2 --json", acme.org
    )
    assert "max-stored-bytes 2GB.\nIt stores " in await command("orgs show", acme.org)
    assert changed == await operator.call("orgs.get", externalId="c-1")
    assert (changed["name"], changed["overridden"], changed["metadata"]) == (
        "Acme2",
        ["maxStoredBytes", "quota"],
        {"tier": 1},
    )
    assert [await acme.outcome("work.one") for _ in range(2)] == ["OK", "QUOTA_EXCEEDED"]
    assert "on no plan: no limits" in await command("orgs update --no-plan --limits {}", acme.org)
    assert await acme.outcome("work.one") == "OK"


async def test_a_grant_counts_once_and_the_balance_follows_the_calls(command, operator):
    tenant = await operator.tenant_on(prepaid=True)
    for _ in range(2):
        assert await command(f"credits grant {tenant.org} 12 --idempotency-key p-1 --json") == {"balance": 12}
    error = await command(f"credits grant {tenant.org} 13 --idempotency-key p-1", code=2)
    assert "--idempotency-key: This names an earlier grant, of 12" in error
    assert [await tenant.outcome("work.five") for _ in range(3)] == ["OK", "OK", "CREDITS_EXHAUSTED"]

    async def is_saved():
        return await command("credits balance", tenant.org) == f"{tenant.org} has 2 credits.\n"

    await eventually(is_saved)


async def test_usage_comes_whole_in_every_format(command, server, operator, monkeypatch):
    name = '=1+1;@x,"é"\x1b[2J'
    first = await operator.new_tenant(name=name, externalId="-7")
    second = await operator.new_tenant(name="Plain")
    for moment in ((2089, 11, 30, 23), (2089, 12, 1, 0), (2089, 12, 31, 23), (2090, 1, 1, 0)):
        with time_machine.travel(datetime(*moment, 30, tzinfo=UTC), tick=False):
            await first.call("work.one", units=2)
            await second.call("work.five")
    await server.runtime.billing.flush()
    monkeypatch.setattr(reports, "_DOCUMENTS_A_PAGE", 1)

    assert list(csv.reader((await command("usage --month 2089-12 --csv")).splitlines())) == [
        [
            "start",
            "organizationId",
            "name",
            "externalId",
            "count",
            "refused",
            "units",
            "promptTokens",
            "completionTokens",
        ],
        ["2089-12-01T00:00:00.000Z", first.org, "'=1+1;'@x,\"é\"\\x1b[2J", "'-7", "2", "0", "6", "0", "0"],
        ["2089-12-01T00:00:00.000Z", second.org, "Plain", "", "2", "0", "10", "0", "0"],
    ]
    hours = await command("usage --since 2089-11-30 --until 2090-01-01T02:00+01:00 --interval hour --json")
    assert [(row["name"], row["units"]) for row in hours] == [(name, 3), ("Plain", 5)] * 4
    shown = await command("usage --month 2089-12 --interval day --by procedure --org", first.org)
    assert [line.split()[:7] for line in shown.splitlines()[1:]] == [
        [day, first.org, "work.one", "1", "0", "3", "-7"] for day in ("2089-12-01", "2089-12-31")
    ]
    assert "\x1b" not in shown
    assert await command("usage --month 2001-01 --json") == []


async def test_bad_input_is_refused_by_cause_and_changes_nothing(command, operator, admin):
    before = await operator.call("audit.list")
    for line, code, cause in [
        ("operator-keys create ' '", 2, "NAME: String should have at least 1"),
        ("operator-keys create a --allowed-ip 10.0.0.1/8", 2, "--allowed-ip: This range has host bits"),
        (f"operator-keys revoke {admin.id}", 1, "no such operator key"),
        ("plans set free --default", 2, "Give all of the plan's limits"),
        ("plans set 'a b' --prepaid", 2, "PLAN_ID"),
        ("plans set a --quota 0/day", 2, "--quota: max: Input should be greater"),
        ("plans set a --rate-limit 1/1s --rate-limit none", 2, "not both"),
        ("plans set a --max-keys many", 2, "Give a whole number"),
        ("plans set a --scope chat", 2, "--scope: A plan lists only your own scopes"),
        ("plans set a --quota 1/day@apiKeys", 2, "that is metered"),
        ("""plans set a --limits '{"maxKey": 1}'""", 2, "--limits: maxKey: This field is unknown"),
        ("plans set a --limits []", 2, "Give a JSON object"),
        ("plans delete gone", 1, "no such plan"),
        ("orgs create a --plan gone", 1, "no such plan"),
        ("orgs create a --plan free --no-plan", 2, "not both"),
        ("orgs create a --external-id \udcff", 2, "--external-id: Text may not hold"),
        ("""orgs create a --metadata '{"a": NaN}'""", 2, "NaN"),
        (f"orgs update {admin.org}", 2, "Give something to change"),
        ("orgs update org_gone --name a", 1, "no such organization"),
        ("orgs update operator --name a", 1, "no such organization"),
        ("orgs issue-key operator", 1, "no such organization"),
        ("credits grant operator 1 --idempotency-key a", 1, "no such organization"),
        (f"credits grant {admin.org} 0 --idempotency-key a", 2, "AMOUNT: Input should be greater"),
        (f"credits grant {admin.org} 1", 2, "--idempotency-key"),
        ("credits balance \udcff", 1, "no such organization"),
        ("usage --month 2030-13", 2, "such as 2030-01"),
        ("usage --month 0000-01", 2, "--month"),
        ("usage --month last --since 2030-01-01", 2, "not both"),
        ("usage --since 2030-01-01T00:00", 2, "--since: This time has no time zone"),
        ("usage --csv --since 2030-02-01 --until 2030-01-01", 2, "--since: Give a time before"),
        ("usage --json --org org_gone", 1, "no such organization"),
        ("usage --json --csv", 2, "not both"),
    ]:
        assert cause in await command(line, code=code), line
    assert await operator.call("audit.list") == before


async def test_a_printed_admin_key_comes_with_a_command_that_raises_its_limit(
    command, server, http, tmp_path
):
    printed = await command("orgs create Acme")
    found = (re.search(rf"\b{start}_\w+", printed)[0] for start in ("org", "trk", "key"))
    admin = Client(http, server.url, *found)
    assert "1,000 calls an hour" in printed
    key = await admin.call("apiKeys.get", id=admin.id)
    assert (key["rateLimitMax"], key["rateLimitTimeWindow"]) == (1000, 3_600_000)
    script = f'tenantrpc() {{ {sys.executable} -m tenantrpc "$@"; }}\n' + printed.rpartition("\n\n")[2]
    await asyncio.to_thread(run, "bash", "-c", script, cwd=tmp_path, env={"TENANTRPC_URL": server.url})
    assert (await admin.call("apiKeys.get", id=admin.id))["rateLimitMax"] == 100_000

    await admin.call("organization.update", keysMayManageKeys=False)
    assert "Raise that in the dashboard" in await command("orgs issue-key", admin.org)
    assert "apiKeys.update" in await command("orgs issue-key --let-keys-manage-keys", admin.org)


def test_help_loads_no_models_and_no_driver(tmp_path):
    script = "import sys, tenantrpc.cli.main; print({'pydantic', 'motor', 'aiohttp'} & set(sys.modules))"
    assert run(sys.executable, "-c", script, cwd=tmp_path) == "set()\n"
