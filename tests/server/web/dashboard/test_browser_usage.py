"""The usage page, and a key's failed calls."""

import re
from datetime import UTC, datetime

import pytest
from playwright.async_api import expect

from server.auth import key_format
from server.usage.store import UsageStore
from server.usage.tally import Tally
from tests.support import metered
from tests.support.accessibility import assert_accessible
from tests.support.pages import MARKUP, copied, go_to, press, sign_in
from tests.support.people import BEHIND_PROXY, join

# Far ahead, so that no retention deletes it. In Auckland, the last hour of this day is on the next.
DAY = int(datetime(2099, 3, 1, tzinfo=UTC).timestamp())


@pytest.fixture
async def server(serve):
    return await serve(procedures=metered.__file__, **BEHIND_PROXY)


def card(page, title):
    return page.locator(".card").filter(has=page.get_by_role("heading", name=title))


async def check_both_looks(page):
    for theme, width in (("dark", 390), ("light", 1280)):
        await page.emulate_media(color_scheme=theme)
        await page.set_viewport_size({"width": width, "height": 800})
        await expect(page.locator(".loaded[aria-busy]")).to_have_count(0)
        await assert_accessible(page)
        assert await page.evaluate("document.documentElement.scrollWidth") == width


async def test_a_custom_period_is_broken_down_and_lives_in_the_address(open_page, server, admin, person):
    busy, broken = await admin.new_key(name=MARKUP), await admin.new_key(name="Broken", environment="test")
    calls = {
        busy.id: {(DAY, "orders.list", "OK", False): 5000, (DAY + 86400, "orders.list", "OK", False): 7},
        broken.id: {
            (DAY + 23 * 3600, "orders.add", "OK", False): 5,
            (DAY + 23 * 3600, "orders.add", "INTERNAL", False): 2,
            (DAY + 23 * 3600, "orders.add", "SCOPE_MISSING", True): 1,
        },
    }
    for number in range(10):
        calls[(await admin.new_key(name=f"Quiet {number}")).id] = {(DAY, "orders.list", "OK", False): 1}
    tallies = [Tally(key, "k", admin.org, "live", counts) for key, counts in calls.items()]
    await UsageStore(server.runtime.database).add("batch", tallies)

    async with open_page(server.url, timezone_id="Pacific/Auckland") as page:
        figures, keys = page.locator(".stats .figure"), card(page, "By key")
        await sign_in(page, person.email)
        await go_to(page, "Usage")
        await press(page, "Custom")
        await page.get_by_label("From").fill("2099-03-01")
        await expect(page.get_by_role("alert")).to_have_text("The first day is after the last.")
        await page.get_by_label("To", exact=True).fill("2099-03-01")
        await expect(figures).to_have_text(["5,015", "2", "1", "<0.1%", "0"])
        assert page.url.endswith("#/usage?from=2099-03-01&to=2099-03-01")

        await page.reload()
        await expect(page.get_by_text("Mar 1, 2099, by the hour, in UTC")).to_be_visible()
        await page.get_by_role("group", name="Calls over time").press("ArrowLeft")
        await expect(page.locator(".readout")).to_have_text("Mar 1, 23:00: 5 succeeded, 2 failed, 1 refused")
        await expect(page.locator(".ranking li")).to_have_text(["INTERNAL2", "SCOPE_MISSING1"])
        await expect(keys).to_contain_text("The first 10 of 12 keys")
        await check_both_looks(page)
        await press(page, "Show more keys")
        await expect(keys.get_by_role("link")).to_have_count(12)
        await expect(keys.get_by_role("link").first).to_have_text(MARKUP)
        await press(keys, "Most errors")
        await expect(keys.get_by_role("cell")).to_have_text(["BrokenTest", "8", "5", "2", "1", "37.5%", "0"])

        await press(keys, "Most calls")
        await press(page, "orders.add")
        await expect(figures).to_have_text(["5", "2", "1", "37.5%", "0"])
        await expect(keys.get_by_role("link")).to_have_text(["Broken"])
        await keys.get_by_role("link").click()
        await expect(page.get_by_role("heading", level=1)).to_contain_text("Broken")
        await expect(figures).to_have_text(["5", "2", "1", "37.5%", "0"])
        await page.go_back()
        await expect(page.get_by_role("heading", level=1)).to_have_text("Usage")
        await press(page, "Show all procedures")
        await page.get_by_label("To", exact=True).fill("2099-03-10")
        await expect(figures.first).to_have_text("5,022")
        await expect(page.locator(".bar")).to_have_count(10)

        await page.context.set_offline(True)
        await press(page, "90 days")
        await expect(page.get_by_role("alert")).to_contain_text("The server could not be reached")
        await page.context.set_offline(False)
        await press(page, "Try again")
        await expect(page.locator(".bar")).to_have_count(90)
        await expect(keys.get_by_role("link")).to_have_text(["Admin key"])
        assert page.url.endswith("#/usage?range=90d")

        for query, text in {
            "from=2020-01-01&to=2020-01-31": "This server keeps counts for 90 days.",
            "from=2099-02-30&to=2099-03-01": "Give both dates",
            "from=1970-01-01&to=9998-12-31": "Choose 366 days or fewer.",
            "range=constructor": "by the hour",
        }.items():
            await page.goto(f"/dashboard#/usage?{query}")
            await expect(page.get_by_text(text)).to_be_visible()


async def test_a_member_finds_the_request_ids_of_a_keys_failed_calls(open_page, server, admin):
    member = await join(admin, "member")
    key = await admin.new_key(ownerId=member.id)
    async with open_page(server.url) as page:
        failures = card(page, "Latest failed calls")
        rows = failures.locator("tbody tr")
        await sign_in(page, member.email)
        await page.goto(f"/dashboard#/keys/{key.id}")
        await expect(failures).to_contain_text("No call with this key has failed")

        crash = (await key.refused("work.one", fail="crash")).data["requestId"]
        guess = key.key[:-46] + "0" * 40
        for _ in range(6):
            await key.refused("work.premium")
            await key.but(key=guess + key_format.checksum(guess)).refused("work.one")
        await press(page, "Refresh failed calls")
        await expect(rows).to_have_text(
            [re.compile("SCOPE_MISSINGwork.premiumRefused.* UTC127.0.0.1req_")] * 5
        )
        await press(page, "Show all")
        await expect(rows.last).to_contain_text("INTERNALwork.oneFailed")
        await check_both_looks(page)
        assert await copied(page, crash) == crash

        await page.get_by_label("Reason").select_option("INTERNAL")
        await expect(rows).to_have_count(1)
        await page.get_by_label("Reason").select_option("Any reason")
        await press(page, "Show those calls")
        await expect(rows).to_contain_text(["AUTH_INVALID_KEY"] * 5)


async def test_a_models_tokens_are_shown_where_there_are_any(open_page, server, admin, person):
    key = await admin.new_key(name="Support widget")
    answered = (DAY, "chat.sendMessage", "OK", False)
    tally = Tally(key.id, "k", admin.org, "live", {answered: 9000, (DAY, "orders.list", "OK", False): 40})
    tally.add_tokens(answered, 123_456_789, 7_654_321)
    await UsageStore(server.runtime.database).add("batch", [tally])

    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await go_to(page, "Usage")
        await page.evaluate("location.hash = '#/usage?from=2099-03-01&to=2099-03-01'")
        await expect(page.locator(".stats .stat").nth(5)).to_have_text("Prompt tokens123,456,789")
        for title in ("By key", "By procedure"):
            cells = card(page, title).locator("td[data-label='Tokens']")
            await expect(cells.first).to_have_text("131,111,110")
        await check_both_looks(page)
        await press(page, "orders.list")
        await expect(page.locator(".stats .figure")).to_have_text(["40", "0", "0", "0.0%", "0"])
