"""/docs in Chromium."""

import asyncio
import contextlib
import json
import os
import shlex
import sys

import pytest
from playwright.async_api import expect

from tests.sdks.programs import run_as
from tests.support import metered, shop
from tests.support.node import tsc
from tests.support.pages import LONG_TITLE, app_file
from tests.support.processes import COMMAND, ROOT, require_program

expect.set_options(timeout=30_000)


@pytest.fixture
async def server(serve):
    return await serve(procedures=str(ROOT / "tests/support/app_procedures.py"))


@contextlib.asynccontextmanager
async def reference(chromium, server, path="/docs/", title="tenantrpc", **options):
    """Fails on a script error, a breach of the page's policy, or a request to anywhere else."""
    faults, requests = [], []
    page = await (await chromium.new_context(**options)).new_page()
    page.on("pageerror", faults.append)
    page.on("console", lambda line: "Policy" in line.text and faults.append(line.text))
    page.on("request", lambda request: requests.append(request))
    await page.goto(server.url + path)
    await expect(page.locator("h1")).to_contain_text(title)
    yield page, requests
    assert faults == []
    assert [request.url for request in requests if not request.url.startswith(server.url)] == []


async def browser(page, name):
    await page.evaluate("name => { location.hash = name }", name)
    await expect(page.locator("h1")).to_have_text(name)


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)


async def send(page, params, outcome, button="Send"):
    await page.get_by_role("textbox", name="Input").fill(
        params if type(params) is str else json.dumps(params)
    )
    await page.get_by_role("button", name=button).click()
    await expect(page.get_by_role("status")).to_contain_text(outcome)
    return await page.locator(".output").text_content()


async def snippet(page, language):
    await page.get_by_role("button", name=language).click()
    return await region(page, "Code").locator(".code").text_content()


async def test_every_procedure_is_described_and_fits_a_phone(chromium, server):
    phone = {"viewport": {"width": 360, "height": 740}, "color_scheme": "dark"}
    async with reference(chromium, server, **phone) as (page, _):
        for method in server.runtime.api.document["methods"]:
            await browser(page, method["name"])
            text, width = await page.evaluate(
                "[document.querySelector('main').innerText, document.documentElement.scrollWidth]"
            )
            facts = [method["x-kind"], method["x-scope"] or "", *method["x-reasons"]]
            assert all(fact in text for fact in facts + [param["name"] for param in method["params"]])
            assert (width, "undefined" in text) == (360, False), method["name"]

        await page.get_by_role("button", name="Procedures").click()
        for words in ("Create invoice", "customers bill"):
            await page.get_by_role("searchbox").fill(words)
            await expect(page.get_by_role("navigation").get_by_role("link")).to_have_text(["create mutation"])
        await page.get_by_role("navigation").get_by_role("link").click()
        await expect(page.locator("h1")).to_have_text("invoices.create")
        await expect(region(page, "Input")).to_contain_text("duedaterequired")
        await expect(region(page, "Result")).to_contain_text("paidboolean")
        await expect(region(page, "Errors")).to_contain_text("SCOPE_MISSING403")

        await browser(page, "oddOnes.import")
        await expect(page.locator("main")).to_contain_text("<script>alert(1)</script> comes back.")
        for depth in range(2):
            await region(page, "Input").get_by_text("Fields of Tree").nth(depth).click()
        await expect(region(page, "Input").get_by_text("<img src=x> is text")).to_have_count(3)

        background = "getComputedStyle(document.body).backgroundColor"
        dark = await page.evaluate(background)
        await page.emulate_media(color_scheme="light")
        assert await page.evaluate(background) == "rgb(255, 255, 255)" != dark


async def test_the_form_calls_with_a_pasted_key_and_keeps_nothing(chromium, server, admin):
    bill = {"customer": "<b>Example</b>", "total": "9.50", "due": "2030-01-31"}
    async with reference(chromium, server) as (page, requests):
        await page.context.add_cookies([{"name": "signed_in", "value": "yes", "url": server.url}])
        await browser(page, "invoices.create")
        await send(page, bill, "AUTH_MISSING_KEY · HTTP 401")
        await page.get_by_label("API key").fill("trk_…")
        await send(page, bill, "Paste it again")
        await page.get_by_label("API key").fill(f" {admin.key} ")
        assert "beside the key" in await send(page, bill, "ORG_MISSING")
        await expect(page.locator(".outcome")).to_be_in_viewport(ratio=1)
        await expect(region(page, "Try it")).to_contain_text("whoever gave you the key has it")
        await page.get_by_label("Organization ID").fill(admin.org)
        await send(page, "{nope", "not valid JSON")
        assert "required" in await send(page, {}, "INVALID_INPUT")
        assert [json.loads(await send(page, bill, "OK · HTTP 200"))] == await admin.call("invoices.unpaid")

        await browser(page, "oddOnes.import")
        exact = {"label": "x", "extra": {"n": 2**62 + 1}}
        assert json.loads(await send(page, exact, "OK"))["extra"] == exact["extra"]

        await browser(page, "oddOnes.count")
        assert await send(page, {"to": 3}, "OK", "Subscribe") == "0\n1\n2\n"
        assert "Ran out" in await send(page, {"to": 1, "then": "fail"}, "NOT_FOUND", "Subscribe")
        await send(page, {"to": 2, "then": "wait"}, "Listening", "Subscribe")
        await expect(page.locator(".output")).to_have_text("0\n1\n")
        await page.get_by_role("button", name="Stop").click()
        await expect(page.get_by_role("status")).to_have_text("Stopped.")

        calls = [await request.all_headers() for request in requests if request.method == "POST"]
        assert len(calls) == 8
        assert not any("cookie" in headers for headers in calls)
        assert admin.key not in page.url + await page.content() + str(await page.context.storage_state())
        assert await page.evaluate("sessionStorage.length") == 0
        await page.reload()
        await expect(page.get_by_label("API key")).to_have_value("")

        await server.stop()
        await send(page, {"to": 1}, "No whole reply came", "Subscribe")


async def test_the_snippets_run_as_pasted_in_a_fresh_project(chromium, server, admin, tmp_path):
    tree = {
        "label": 'it\'s "$HOME" `id` \\ é\n',
        "childTrees": [{"label": "b", "plantedAt": "2030-01-31T09:00:00.000Z"}],
        "extra": {"keepCase": [True, None]},
    }
    snippets = []
    async with reference(chromium, server) as (page, _):
        await browser(page, "apiKeys.create")
        assert 'client.api_keys.create(name="Support")' in await snippet(page, "Python")
        installs = [await page.locator(".install").text_content()]
        assert 'await client.apiKeys.create({ name: "Support" });' in await snippet(page, "TypeScript")
        installs.append(await page.locator(".install").text_content())
        for name, params in (("oddOnes.import", tree), ("oddOnes.count", {"to": 2})):
            await browser(page, name)
            await page.get_by_role("textbox", name="Input").fill(json.dumps(params))
            snippets.append([await snippet(page, language) for language in ("curl", "Python", "TypeScript")])
    (curl, python, typescript), (curl_stream, python_stream, typescript_stream) = snippets
    echoed = await admin.call("oddOnes.import", **tree)

    async def run(command):
        """With a key and its organization, and no address but the one on the page."""
        env = {"TENANTRPC_URL": "", "PATH": f"{tmp_path}/venv/bin:{os.environ['PATH']}"}
        env |= {"npm_config_cache": str(tmp_path / "cache"), "npm_config_audit": "false"}
        return await run_as(admin, "sh", "-ec", command, cwd=tmp_path, env=env)

    for program in ("curl", "npm"):
        require_program(program)
    assert json.loads(await run(curl))["result"] == echoed
    assert "data: 1\n" in await run(curl_stream)

    await run(f"{sys.executable} -m venv venv; npm init --yes")
    await asyncio.gather(*map(run, installs))
    files = {"call.py": python, "stream.py": python_stream}
    files |= dict.fromkeys(["call.mjs", "call.mts"], typescript)
    files |= dict.fromkeys(["stream.mjs", "stream.mts"], typescript_stream)
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    printed = await run("python call.py")
    assert all(part in printed for part in (repr(tree["label"]), str(tree["extra"]), "(2030, 1, 31, 9, 0"))
    printed = await run("node call.mjs")
    assert all(part in printed for part in ("$HOME", "keepCase: [ true, null ]", "At: 2030-01-31T09:00:00"))
    assert await run("python stream.py; node stream.mjs") == "0\n1\n" * 2
    strictly = ("--noEmit", "--strict", "--skipDefaultLibCheck", "--module", "nodenext", "--target", "es2022")
    await run_as(admin, *tsc(), *strictly, "call.mts", "stream.mts", cwd=tmp_path)


async def test_a_cost_is_shown_where_it_is_not_the_usual_one(chromium, serve):
    async with reference(chromium, await serve(procedures=metered.__file__)) as (page, _):
        for name, badges in {
            "work.one": ["query", "any valid key"],
            "work.five": ["mutation", "any valid key", "costs 5 units"],
            "work.free": ["query", "any valid key", "costs nothing"],
            "work.help": ["query", "any valid key", "not metered"],
        }.items():
            await browser(page, name)
            await expect(page.locator(".badge")).to_have_text(badges)


async def test_the_operators_page_and_its_snippets_call_the_operators_route(
    chromium, server, admin, operator, tmp_path
):
    async with reference(chromium, server, "/operator/docs/") as (page, _):
        await expect(page).to_have_title("Operator reference")
        await expect(region(page, "Routes").locator("code")).to_have_text(["POST /operator/rpc"])
        generating = await region(page, "SDKs").locator("pre").first.text_content()
        for method in server.runtime.operator_api.document["methods"]:
            await browser(page, method["name"])
            await expect(page.locator(".badge")).to_have_text([method["x-kind"], "operator key"])
            await expect(page.get_by_label("Organization ID")).to_have_count(0)
        await browser(page, "orgs.get")
        await page.get_by_label("Operator key").fill(operator.key)
        assert json.loads(await send(page, {"id": admin.org}, "OK"))["id"] == admin.org
        curl, python, typescript = [await snippet(page, name) for name in ("curl", "Python", "TypeScript")]

    async def run(*command):
        return await run_as(admin, *command, cwd=tmp_path, env={"TENANTRPC_OPERATOR_KEY": operator.key})

    require_program("curl")
    assert json.loads(await run("sh", "-c", curl))["result"]["id"] == admin.org
    await run(*COMMAND, *shlex.split(generating.splitlines()[0])[1:])
    (tmp_path / "operator-python/snippet.py").write_text(f"{python}\nprint(result.id)")
    assert (await run(sys.executable, "operator-python/snippet.py")).endswith(f"\n{admin.org}\n")
    assert 'import { Client } from "tenantrpc-operator-client";' in typescript


async def test_an_apps_page_has_its_name_namespaces_scopes_and_reasons(chromium, serve):
    server = await serve(procedures=shop.__file__)
    async with reference(chromium, server, title="Corner Shop 1.2.0") as (page, _):
        await expect(page).to_have_title("Corner Shop · API reference")
        await expect(region(page, "Scopes").get_by_role("listitem")).to_have_text(
            ["orders:readRead <b>orders</b>", "orders:writePlace and cancel orders"]
        )
        await expect(region(page, "No key needed").get_by_role("link")).to_have_text(
            ["apiKeys.reportLeak", "chat.hours"]
        )
        await expect(region(page, "SDKs")).to_contain_text("CORNER_SHOP_URL, CORNER_SHOP_API_KEY")
        namespaces = await page.get_by_role("navigation").get_by_role("heading").all_text_contents()
        assert namespaces[-4:] == ["orders", "orders.lines", "chat", "organization"]
        assert set(namespaces[:-4]) == {"apiKeys", "auth", "members", "usage"}

        link = page.get_by_role("link", name="orders.lines.add")
        await expect(link).to_have_text("add mutation")
        await link.click()
        await expect(region(page, "Scope")).to_contain_text("Place and cancel orders")
        await expect(region(page, "Errors")).to_contain_text("SOLD_OUT409 · no_retryThat is sold out.")
        assert "X-API-Key: $CORNER_SHOP_API_KEY" in await snippet(page, "curl")
        assert 'from "corner-shop-client"' in await snippet(page, "TypeScript")
        python = await snippet(page, "Python")
        assert "from corner_shop_client import" in python and "client.orders.lines.add(" in python

        await browser(page, "chat.hours")
        await expect(page.locator(".badge")).to_have_text(
            ["query", "no key needed", "2 calls per minute from each address"]
        )
        await expect(region(page, "Errors")).to_contain_text("RATE_LIMIT_EXCEEDED")
        await page.get_by_role("button", name="Send").click()
        await expect(page.locator(".output")).to_contain_text("9 to 5")


async def test_an_apps_events_have_pages(chromium, serve):
    server = await serve(procedures=str(ROOT / "tests/sdks/product_app.py"))
    async with reference(chromium, server, title="Café") as (page, _):
        await region(page, "Webhook events").get_by_role("link", name="ticket.closed").click()
        await expect(page.locator(".badge")).to_have_text(["webhook event", "scope tickets:read"])
        await expect(region(page, "Data")).to_contain_text("closedAtdate-time")
        assert json.loads(await region(page, "Example").locator("pre").text_content())["data"]["ticket"] == 1
        # A procedure has this name too.
        await page.get_by_role("link", name="tickets.list event").click()
        await expect(page.locator(".badge")).to_have_text(["webhook event"])


async def test_a_long_title_stays_text_and_fits_a_phone(chromium, serve, tmp_path):
    server = await serve(procedures=app_file(tmp_path, title=LONG_TITLE, builtins=[]))
    await server.new_operator()
    async with reference(chromium, server, title=LONG_TITLE, viewport={"width": 390, "height": 740}) as (
        page,
        _,
    ):
        for path, kind in (("/docs", "API"), ("/operator/docs", "Operator")):
            await page.goto(server.url + path)
            await expect(page).to_have_title(f"{LONG_TITLE} · {kind} reference")
            assert await page.evaluate("document.documentElement.scrollWidth") == 390
