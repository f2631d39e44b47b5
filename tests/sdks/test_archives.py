"""The SDKs that a server hands out, and what an App says about its clients."""

import asyncio
import io
import re
import tarfile

import pytest

from server.settings import SetupError
from tenantrpc import App
from tenantrpc.sdk import archives
from tests.sdks.programs import generate
from tests.support.pages import app_file
from tests.support.processes import create_organization

OWN = {"base_url": "https://api.example.com/v1/", "key_prefix": "desk", "require_organization_header": False}
STAFF = """
from tenantrpc import System
staff = Router("backOffice", operator=True)
@staff.query("peek", scope=None)
async def peek(system: System) -> int: return 1
"""


def default_urls(text):
    """Read, and never called."""
    return re.findall(r'DEFAULT_URL(?:: string)? = "(.*)"', text)


@pytest.mark.parametrize(
    ("fields", "public_url", "default"),
    [
        ({"title": "Служба"}, None, ""),
        ({}, "https://public.example.com", "https://public.example.com"),
        (OWN, "https://public.example.com", "https://api.example.com/v1"),
    ],
)
async def test_an_archive_is_built_once_and_holds_nothing_of_the_request_or_the_operator(
    serve, tmp_path, monkeypatch, fields, public_url, default
):
    builds, build = [], archives.build_archive
    monkeypatch.setattr(archives, "build_archive", lambda *given: builds.append(given) or build(*given))
    server = await serve(procedures=app_file(tmp_path, STAFF, builtins=[], **fields), public_url=public_url)

    async def download(name, host):
        async with server.http.get(f"{server.url}/sdk/{name}", headers={"Host": host}) as reply:
            assert reply.status == 200
            return await reply.read()

    for count, name in enumerate(("python.tar.gz", "typescript.tgz"), 1):
        (body,) = set(await asyncio.gather(*(download(name, f"forged{at}.test") for at in range(3))))
        assert (await download(name, "later.test"), len(builds)) == (body, count)
        assert build(*builds[-1]) == body
        with tarfile.open(fileobj=io.BytesIO(body)) as archive:
            text = "".join(archive.extractfile(each).read().decode() for each in archive)
        assert default_urls(text) == [default]
        assert not re.search(r"forged|127\.0\.0\.1|backOffice|orgs\.create|/operator/", text)


async def test_an_app_sets_its_address_key_prefix_and_header_rule(serve, cleared_mongo_url, tmp_path):
    path = app_file(tmp_path, builtins=["apiKeys"], **OWN)
    server = await serve(procedures=path, mongo_url=cleared_mongo_url)
    by_call = await (await server.new_operator()).call("orgs.create", name="Acme")
    by_command = create_organization("--mongo-url", cleared_mongo_url, "--procedures", path, cwd=tmp_path)
    for key in (by_call["key"], by_command["key"]):
        async with server.http.get(f"{server.url}/trpc/auth.whoami", headers={"X-API-Key": key}) as reply:
            assert (key[:5], reply.status) == ("desk_", 200)

    async with server.http.get(f"{server.url}/openapi.json") as reply:
        openapi = await reply.json()
    assert openapi["servers"] == [{"url": "https://api.example.com/v1"}]
    assert {"ApiKey": []} in openapi["paths"]["/trpc/auth.whoami"]["post"]["security"]
    for language, flags, default in (
        ("python", ["--from", server.url], "https://api.example.com/v1"),
        ("typescript", ["--from", server.url, "--operator"], "https://api.example.com/v1"),
        ("python", [], "http://127.0.0.1:8080"),
    ):
        await asyncio.to_thread(generate, language, tmp_path / language, *flags)
        (product,) = (tmp_path / language).rglob("*product.*")
        assert default_urls(product.read_text()) == [default]

    for name, value in [
        *(("base_url", url) for url in ("example.com", "https://me:secret@example.com", "https://a/?b")),
        *(("key_prefix", prefix) for prefix in ("my_app", "desk\n", None)),
        ("require_organization_header", "no"),
    ]:
        with pytest.raises(SetupError, match=name) as refusal:
            App(**{name: value})
        assert "secret" not in str(refusal.value)
