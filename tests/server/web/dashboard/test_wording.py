"""The dashboard's own words for the server's errors and scopes, and how it knows a secret."""

import ast
import base64
import json
import random
import re
import string
import uuid

from schemas.errors import ERRORS
from schemas.scopes import BUILT_IN_SCOPES
from server.auth import key_format
from server.store.ids import new_id
from tests.support.node import run_node
from tests.support.processes import ROOT

STATIC = ROOT / "server" / "web" / "dashboard" / "static"
API_WORDING = re.compile(r"\b[Nn]ull\b|`|\b[a-z]{2,}[A-Z][a-z]|\b(session|apiKeys|members|webhooks)\.[a-z]")


async def mapped(module, function, texts):
    source = base64.b64encode((STATIC / module).read_bytes()).decode()
    script = f"""import("data:text/javascript;base64,{source}").then(({{ {function} }}) =>
        console.log(JSON.stringify(JSON.parse(process.argv[1]).map((text) => {function}(text)))))"""
    return json.loads(await run_node("-e", script, json.dumps(list(texts))))


def messages_in(path):
    """The texts that a file raises, with a number for whatever is filled in."""
    for node in ast.walk(ast.parse(path.read_text())):
        if getattr(getattr(node, "func", None), "id", "") in (
            "ApiError",
            "invalid_field",
            "PrivilegeExceeded",
        ):
            for text in node.args[1:2]:
                if isinstance(text, ast.Constant | ast.JoinedStr):
                    parts = getattr(text, "values", [text])
                    yield "".join(part.value if isinstance(part, ast.Constant) else "7" for part in parts)


async def test_no_error_of_the_servers_reaches_a_form_in_the_apis_words():
    messages = [kind.message for kind in ERRORS.values()]
    messages += [text for path in (ROOT / "server" / "services").rglob("*.py") for text in messages_in(path)]
    assert len([text for text in messages if API_WORDING.search(text)]) > 10
    reworded = await mapped("lib/wording.js", "plainly", messages)
    assert [text for text in reworded if API_WORDING.search(text)] == []
    assert [old for old, new in zip(messages, reworded, strict=True) if len(new) < min(len(old), 10)] == []


async def test_a_reworded_error_keeps_its_cause_and_what_the_person_typed():
    pairs = {
        "It is in the past. Give a later one, or null for never": "It is in the past. Give a later one.",
        "An owner may have 5 keys. Revoke one, or raise maxKeysPerOwner.": (
            "An owner may have 5 keys. Revoke one, or raise “Keys for each member” in Settings."
        ),
        "No set-up is under way. Start again with session.beginTotp": "No set-up is under way. Start again.",
        "It has what the caller does not hold: a:readAll. Narrow `scopes`, or call with a wider key.": (
            "It has what you do not hold: a:readAll. Ask an admin."
        ),
        "Input should be less than or equal to 365": "Give 365 or less.",
        "The host auth.example.com has no IPv4 address.": "The host auth.example.com has no IPv4 address.",
    }
    assert await mapped("lib/wording.js", "plainly", pairs) == list(pairs.values())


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
