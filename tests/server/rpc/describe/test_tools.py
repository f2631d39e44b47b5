"""Which procedures an agent is offered."""

import dataclasses
import re
from typing import Annotated

import pytest
from pydantic import BaseModel, PlainSerializer, Secret, SecretBytes, SecretStr, computed_field

from server.rpc.declare.router import collect
from server.rpc.describe.tools import why_no_tool
from tenantrpc import Context, Router
from tenantrpc.loader.registry import load_api
from tests.support import shop
from tests.support.agents import ask, tool_names

_FORBIDDEN = ("SCOPE_MISSING", "SESSION_REQUIRED")
_CREDENTIAL = re.compile(r"(key|secret|token|password|credential|link|codes?)$", re.I)


async def callable_at_rpc(client, api):
    """What admission lets in. The input is one that nothing takes, so no procedure runs."""
    candidates = [each.name for each in api.schemas.procedures if not why_no_tool(each)]
    let_in = {name for name in candidates if await client.outcome(name, noSuchField=1) not in _FORBIDDEN}
    # These refuse some callers whatever the input.
    for prefix, name, params in [
        ("apiKeys.resetLimits", "apiKeys.resetLimits", {"id": client.id}),
        ("persona.create", "persona.create", {"name": "made"}),
        ("webhooks.", "webhooks.list", {}),
    ]:
        if await client.outcome(name, **params) == "CEILING_EXCEEDED":
            let_in = {each for each in let_in if not each.startswith(prefix)}
    return let_in


@pytest.mark.parametrize("procedures", [None, shop.__file__], ids=["built-ins", "an app"])
async def test_a_key_is_offered_exactly_what_it_may_call(serve, procedures):
    server = await serve(procedures=procedures)
    operator = await server.new_operator()
    admin, bound = await operator.new_tenant(), await operator.tenant_on(scopes=[])
    everything = {"scopes": ["*"], "rateLimitEnabled": False}
    clients = [
        admin,
        bound,
        operator.acting_in(admin),
        await admin.new_key(role="member", scopes=["keys:write"], rateLimitEnabled=False),
        await admin.new_key(role="admin", environment="test", **everything),
        await admin.new_key(role="admin", scopes=["keys:read"], rateLimitEnabled=False),
    ]
    if not procedures:
        clients.append(await operator.new_tenant())
        await clients[-1].call("organization.update", keysMayManageKeys=False)
        clients.append(await admin.new_key(role="admin", personaId=await admin.new_persona(), **everything))
    offers = [await tool_names(client) for client in clients]
    assert offers == [await callable_at_rpc(client, server.runtime.api) for client in clients]
    # The operator is offered what an admin is, and a plan bounds only an app's scopes.
    assert len(set(map(frozenset, offers))) == (5 if procedures else 6)
    assert not [name for name in offers[0] if name.startswith(("session.", "orgs."))]


async def test_a_procedure_of_two_scopes_is_offered_only_with_both(serve, tmp_path):
    # With the audit log left out, webhooks alone keep its scope in use.
    app = tmp_path / "app.py"
    app.write_text("from tenantrpc import App\napp = App(builtins=['apiKeys', 'webhooks'], scopes={})")
    admin = await (await serve(procedures=str(app))).new_organization()
    for scopes, outcome in [(["org:write"], "SCOPE_MISSING"), (["org:write", "audit:read"], "OK")]:
        key = await admin.new_key(role="admin", scopes=scopes)
        assert await key.outcome("webhooks.list") == outcome
        assert ("webhooks.list" in await tool_names(key)) == (outcome == "OK")


async def test_a_tool_that_is_not_offered_is_refused_with_the_cause(admin):
    key = await admin.new_key(scopes=[])
    for name, reason in [("persona.list", "SCOPE_MISSING"), ("session.login", "SESSION_REQUIRED")]:
        result = (await ask(key, "tools/call", {"name": name}))["result"]
        assert result["isError"]
        assert reason in result["content"][0]["text"]


async def test_what_returns_a_secret_is_neither_offered_nor_run(serve):
    vault, ran = Router("vault"), []

    @vault.mutation("marked", scope=None, returns_secret=True)
    async def marked(ctx: Context) -> str:
        ran.append("marked")

    @vault.query("typed", scope=None)
    async def typed(ctx: Context) -> list[SecretStr]:
        ran.append("typed")

    admin = await (await serve(routes=collect([vault]))).new_organization()
    hidden = {"vault.marked", "vault.typed", "apiKeys.create", "apiKeys.rotate", "members.invite"}
    assert not hidden & await tool_names(admin)
    for name in hidden:
        error = (await ask(admin, "tools/call", {"name": name, "arguments": {"name": "new"}}))["error"]
        assert (error["code"], "returns a secret" in error["message"]) == (-32602, True)
    assert (ran, len(await admin.call("apiKeys.list"))) == ([], 1)


class Pin(Secret[int]):
    pass


class Password(SecretStr):
    pass


class Folder(BaseModel):
    folders: list["Folder"]
    password: Password | None


class Computed(BaseModel):
    @computed_field
    def token(self) -> SecretStr: ...


@dataclasses.dataclass
class Card:
    pin: Pin


class Secretary(BaseModel):
    secret: str


REVEALED = PlainSerializer(lambda secret: secret.get_secret_value(), return_type=str)
SECRET_TYPES = [SecretBytes, Annotated[SecretStr, REVEALED], Annotated[Secret[str], REVEALED]]


@pytest.mark.parametrize("result", [*SECRET_TYPES, dict[str, Folder], Computed, Card, Secretary])
def test_a_secret_type_is_found_anywhere_in_a_result(result):
    router = Router("vault")

    @router.query("read", scope=None)
    async def read(ctx: Context, params: Folder) -> result: ...

    assert why_no_tool(router.procedures[0]) == (None if result is Secretary else "returns a secret")


def credentials_in(result, schemas):
    """The fields that look like a credential: text by such a name, or an address that expires."""
    for model in (result, *schemas.referenced_by(result).values()):
        fields = model.get("properties", {})
        for name, field in fields.items():
            is_link = name == "url" and "expiresAt" in fields
            if is_link or (_CREDENTIAL.search(name) and "'string'" in str(field) and name != "code"):
                yield f"{model.get('title')}.{name}"


def test_a_built_in_procedure_that_returns_a_credential_says_so():
    schemas = load_api().schemas
    for procedure in schemas.procedures:
        if not procedure.session_only:
            found = list(credentials_in(schemas.results[procedure.name], schemas))
            assert bool(found) == procedure.returns_secret, f"{procedure.name} returns {found}"
