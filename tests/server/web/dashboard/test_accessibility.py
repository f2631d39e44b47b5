"""Each page and its main dialog, in both themes and on a phone."""

import pytest
from playwright.async_api import expect

from tests.support.accessibility import assert_accessible
from tests.support.pages import LONG_TITLE, press, sign_in

# Controls too narrow to read, and whatever reaches past the screen's edge with nothing to scroll it.
MISFITS = """() => [...document.querySelectorAll("main *, dialog *")].filter((each) => {
  const { width, right } = each.getBoundingClientRect();
  const isTyped = each.matches("input:not([type=checkbox], [type=radio])");
  const least = each.matches("select") ? 90 : isTyped ? 60 : 0;
  return each.checkVisibility() && (width < least || (right > innerWidth && !each.closest("pre, .unseen")));
}).map((each) => each.outerHTML.slice(0, 120))"""
OPENERS = {"API keys": "Create key", "Personas": "Create persona", "Members": "Add member"}


async def test_the_checker_finds_a_fault_under_the_pages_policy(open_page, server):
    async with open_page(server.url) as page:
        await page.goto("/dashboard")
        await expect(page.get_by_role("heading", name="Sign in")).to_be_visible()
        await assert_accessible(page)
        await page.evaluate("document.querySelector('main').append(document.createElement('input'))")
        with pytest.raises(AssertionError, match="label at"):
            await assert_accessible(page)


@pytest.mark.parametrize(("theme", "width"), [("light", 390), ("dark", 1280)])
async def test_every_page_is_accessible_and_fits(open_page, server, admin, person, operator, theme, width):
    await operator.call("orgs.update", id=admin.org, limits={"maxKeys": 9})
    await admin.new_persona(name=LONG_TITLE)
    rotating, disabled = [await admin.new_key(name=LONG_TITLE, ownerId=person.id) for _ in range(2)]
    await admin.call("apiKeys.rotate", id=rotating.id)
    await admin.call("apiKeys.update", id=disabled.id, enabled=False)
    async with open_page(server.url, color_scheme=theme, viewport={"width": width, "height": 800}) as page:

        async def check():
            await expect(page.locator("[aria-busy=true]:not(button)")).to_have_count(0)
            await assert_accessible(page)
            assert await page.evaluate(MISFITS) == []

        await sign_in(page, person.email)
        for label in await page.get_by_role("navigation").get_by_role("link").all_inner_texts():
            await page.get_by_role("navigation").get_by_role("link", name=label).click()
            await expect(page.get_by_role("heading", level=1)).to_have_text(label)
            await check()
            if label in OPENERS:
                await press(page, OPENERS[label])
                await expect(page.get_by_role("dialog")).to_be_visible()
                await check()
                await page.keyboard.press("Escape")
        await page.goto(f"/dashboard#/keys/{rotating.id}")
        await expect(page.get_by_role("timer")).to_be_visible()
        await check()
