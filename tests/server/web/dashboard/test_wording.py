"""The dashboard's own words for the server's errors and scopes, and how it knows a secret."""

import base64
import functools
import json
import random
import re
import string
import uuid

from schemas.scopes import BUILT_IN_SCOPES
from server.auth import key_format
from server.store.ids import new_id
from tests.support.node import run_node
from tests.support.processes import ROOT

STATIC = ROOT / "server" / "web" / "dashboard" / "static"


async def mapped(module, function, texts):
    source = base64.b64encode((STATIC / module).read_bytes()).decode()
    script = f"""import("data:text/javascript;base64,{source}").then(({{ {function} }}) =>
        console.log(JSON.stringify(JSON.parse(process.argv[1]).map((text) => {function}(text)))))"""
    return json.loads(await run_node("-e", script, json.dumps(list(texts))))


async def worded(error):
    """What the dashboard says of a refusal, or of its first issue."""
    (issue, *_) = error.data.get("issues") or [{"path": [error.data.get("field")], "message": error.message}]
    given = {**error.data, "field": issue["path"][0], "message": issue["message"]}
    return (await mapped("lib/wording.js", "sentenceFor", [given]))[0]


async def test_an_error_is_worded_by_its_reason_and_field(admin):
    member = await admin.new_key(scopes=["keys:write"], ownerId=await admin.new_member())
    await admin.call("organization.update", maxKeys=3)
    create = functools.partial(admin.refused, "apiKeys.create", name="New")
    errors = {
        "This cannot be blank.": await create(name=" "),
        "Choose a future time": await create(expiresAt="2001-01-01T00:00:00Z"),
        "Write a JSON object": await create(metadata=[]),
        "There is no such member. It may have been removed.": await create(ownerId=new_id("mem")),
        "role cannot be above": await member.refused("apiKeys.create", name="New", role="admin"),
        "Your role does not allow this.": await member.refused("members.list"),
    }
    await admin.new_key()
    errors["see “Keys in total” in Settings"] = await create()
    for words, error in errors.items():
        assert words in await worded(error)


async def test_any_other_error_keeps_the_servers_message(admin):
    error = await admin.refused("apiKeys.create", name="New", allowedIps=["10.0.0.1/8"])
    assert await worded(error) == "This range has host bits set. Write 10.0.0.0/8, or 10.0.0.1 alone."
    error = await admin.refused("apiKeys.get", id=new_id("key"))
    assert await worded(error) == error.message


def test_every_built_in_scope_is_described():
    described = re.findall(r'^  "?([\w:*]+)"?: "', (STATIC / "keys/scope-descriptions.js").read_text(), re.M)
    assert sorted(described) == sorted(["*", *BUILT_IN_SCOPES["admin"]])


async def test_a_key_is_cut_to_its_start_however_it_is_pasted():
    keys = [key_format.generate(prefix, "member", "live") for prefix in ("t", "trk", "Acme2024Platform")]
    wrappings = ["{}", "Bearer {}", '"{}",', "API_KEY={}", "curl -H 'X-API-Key: {}' x", "MY_{}", "a?key={}&b"]
    pasted = {
        wrapping.format(key.whole[:length]): key.start
        for key in keys
        for wrapping in wrappings
        for length in range(len(key.start), len(key.whole) + 1, 9)
    }
    assert await mapped("lib/secrets.js", "secretStart", pasted) == list(pasted.values())
    several = [between.join(key.whole for key in keys) for between in ("", " ", ",\nOTHER_KEY=")]
    for found in await mapped("lib/secrets.js", "secretsIn", several):
        assert [each["start"] for each in found] == [key.start for key in keys]


async def test_an_imported_secret_is_cut_too_but_not_a_name_or_an_id():
    chance = random.Random(1)
    bodies = [
        body
        for _ in range(100)
        for body in (
            chance.randbytes(16).hex(),
            base64.b64encode(chance.randbytes(24)).decode(),
            base64.urlsafe_b64encode(chance.randbytes(24)).decode(),
            str(uuid.UUID(bytes=chance.randbytes(16))),
        )
    ]
    for prefix in ("", "sk_live_"):
        starts = await mapped("lib/secrets.js", "secretStart", [prefix + body for body in bodies])
        for body, start in zip(bodies, starts, strict=True):
            assert (prefix + body).startswith(start) and len(prefix) < len(start) <= len(prefix) + 12
    names = ["billing-service-production-2", "StagingServerEurope2", "CI_DEPLOY_KEY_2026", "Customer 4321"]
    names += ["k8s-prod-eu-west-1", "s3-backup-nightly-job", "OAuth2ProxyService", "e2e-tests-github-actions"]
    names += ["CustomerSuccessDashboard", "smtp-relay-production", "marketing-analytics-warehouse-sync"]
    names += ["salesforceintegration", "Customerportalbackend", "prod-datawarehouseexport"]
    names += [new_id("key"), "trk_member_live_4fQ9"]
    assert await mapped("lib/secrets.js", "secretStart", names) == [None] * len(names)


async def test_no_key_of_a_system_that_is_imported_from_passes_for_a_name():
    chance = random.Random(2)
    letters, digits = string.ascii_letters, string.digits
    shapes = [
        ("", letters, 64),  # Better Auth
        ("", letters + digits, 32),  # Kong
        ("sk_", letters + digits, 24),  # Unkey
        ("sk-", letters + digits + "-_", 22),  # LiteLLM
        ("", string.ascii_lowercase + digits, 32),
        ("", letters, 32),
    ]
    keys = [prefix + "".join(chance.choices(of, k=size)) for prefix, of, size in shapes for _ in range(300)]
    starts = await mapped("lib/secrets.js", "secretStart", keys)
    assert [key for key, start in zip(keys, starts, strict=True) if not start] == []


async def test_a_draft_keeps_no_key_or_token():
    texts = [f"see {key_format.generate('trk', role, 'live').whole}" for role in ("admin", "token")]
    assert await mapped("lib/secrets.js", "holdsCredential", [*texts, "my_token_test"]) == [True, True, False]
