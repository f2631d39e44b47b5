"""Redraws that land while a menu is open, in Chromium."""

import asyncio

import pytest
from playwright.async_api import expect

from tests.support.pages import choose, dialog, go_to, press, sign_in
from tests.support.people import BEHIND_PROXY
from tests.support.webhooks import LOOPBACK, mongo_url, new_receiver, receiver  # noqa: F401


@pytest.fixture
async def server(serve):
    return await serve(**LOOPBACK, **BEHIND_PROXY)


async def open_menu_while_loading(page, menu, cause):
    """Hold back the answer that `cause()` makes the page wait for, until the menu is open."""
    loading, is_open = page.locator(".loaded[aria-busy]"), asyncio.Event()

    async def hold(route):
        if await loading.count():
            await is_open.wait()
        await route.continue_()

    await expect(loading).to_have_count(0)
    await page.route("**/rpc?*", hold)
    await cause()
    await expect(loading).to_have_count(1)
    await press(page, menu)
    is_open.set()
    await expect(loading).to_have_count(0)


async def test_polling_leaves_a_menu_open(open_page, server, admin, person, receiver):  # noqa: F811
    webhook = await receiver.subscribe(admin, "key.created")
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await go_to(page, "Webhooks")
        await page.get_by_role("link", name=webhook["url"]).click()
        await expect(page.get_by_text("No deliveries yet")).to_be_visible()
        await open_menu_while_loading(
            page,
            f"Actions for {webhook['url']}",
            lambda: admin.call("webhooks.update", id=webhook["id"], description="Afterwards"),
        )
        await expect(page.get_by_role("menuitem", name="Rotate secret…")).to_be_visible()
        await page.keyboard.press("Escape")
        await expect(page.get_by_text("Afterwards")).to_be_visible()


async def test_a_save_leaves_no_menu_that_would_edit_the_old_row(open_page, server, admin, person):
    await admin.new_key(name="Before")
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await choose(page, "Actions for Before", "Edit…")
        form = dialog(page, "Edit key")
        await form.get_by_label("Name", exact=True).fill("Afterwards")
        await open_menu_while_loading(page, "Actions for Before", lambda: press(form, "Save changes"))
        await expect(page.get_by_role("link", name="Afterwards")).to_be_visible()
        await expect(page.get_by_role("menuitem")).to_have_count(0)
