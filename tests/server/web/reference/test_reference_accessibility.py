"""axe-core on each kind of page and each state of /docs and /operator/docs."""

import pytest
from playwright.async_api import expect

from tests.support.accessibility import assert_accessible
from tests.support.pages import press
from tests.support.processes import ROOT

PHONE, DESKTOP = {"width": 390, "height": 740}, {"width": 1280, "height": 800}


async def check(page):
    """In both themes. The colours do not depend on the width, so each theme takes one."""
    for theme, size in (("dark", PHONE), ("light", DESKTOP)):
        await page.emulate_media(color_scheme=theme)
        await page.set_viewport_size(size)
        await assert_accessible(page)


async def visit(page, path, title):
    await page.goto(path)
    await expect(page.locator("h1")).to_contain_text(title)


async def send(page, text, outcome, button="Send"):
    await page.get_by_role("textbox", name="Input").fill(text)
    await press(page, button)
    await expect(page.get_by_role("status")).to_contain_text(outcome)


@pytest.fixture
async def server(serve):
    return await serve(procedures=str(ROOT / "tests/support/app_procedures.py"))


async def test_the_tenants_reference(open_page, server, admin):
    async with open_page(server.url) as page:
        await visit(page, "/docs", "tenantrpc")
        await check(page)

        await visit(page, "/docs#oddOnes.import", "oddOnes.import")
        await page.get_by_text("Fields of Tree").first.click()
        await send(page, "{}", "AUTH_MISSING_KEY")
        await check(page)

        await visit(page, "/docs#oddOnes.count", "oddOnes.count")
        await page.get_by_label("API key").fill(admin.key)
        await page.get_by_label("Organization ID").fill(admin.org)
        await send(page, '{"to": 60, "then": "wait"}', "Listening", "Subscribe")
        await expect(page.locator(".output")).to_contain_text("59")
        await check(page)

        await page.set_viewport_size(PHONE)
        await press(page, "Procedures")
        await assert_accessible(page)
        await page.get_by_role("searchbox").fill("no such procedure")
        await check(page)


async def test_the_operators_reference(open_page, server, admin, operator):
    async with open_page(server.url) as page:
        await visit(page, "/operator/docs", "tenantrpc")
        await check(page)
        await visit(page, "/operator/docs#orgs.get", "orgs.get")
        await page.get_by_label("Operator key").fill(operator.key)
        await send(page, f'{{"id": "{admin.org}"}}', "OK")
        await check(page)

        await page.route("**/openrpc.json", lambda route: route.abort())
        await page.reload()
        await expect(page.get_by_role("alert")).to_contain_text("Cannot show")
        await check(page)
