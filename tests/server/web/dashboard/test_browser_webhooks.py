"""The webhooks pages, in Chromium."""

import re

import pytest
from playwright.async_api import expect

from tests.support.accessibility import assert_accessible
from tests.support.pages import choose, copied, dialog, go_to, press, sign_in, stored_text
from tests.support.people import BEHIND_PROXY
from tests.support.webhooks import LOOPBACK, attempted, mongo_url, names, new_receiver, receiver  # noqa: F401


@pytest.fixture
async def server(serve):
    return await serve(**LOOPBACK, **BEHIND_PROXY)


async def check(page):
    await assert_accessible(page)
    assert await page.evaluate("document.documentElement.scrollWidth <= innerWidth")


async def test_an_endpoint_is_added_tested_edited_rotated_and_deleted(
    open_page,
    server,
    admin,
    person,
    receiver,  # noqa: F811
):
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await go_to(page, "Webhooks")
        await expect(page.get_by_text("No endpoints yet")).to_be_visible()
        await press(page, "Add endpoint")
        form = dialog(page, "Add an endpoint")
        await form.get_by_label("Endpoint URL").fill("http://10.0.0.1/hook")
        await form.get_by_label("Description").fill("<b>Billing</b>")
        await form.get_by_label("Events to send").select_option("chosen")
        await press(form, "Add endpoint")
        await expect(form.get_by_text("Choose at least one type")).to_be_visible()
        await form.get_by_label("key.expiring").check()
        await press(form, "Add endpoint")
        await expect(form.get_by_text("This address is not public")).to_be_visible()
        await check(page)
        await form.get_by_label("Endpoint URL").fill(receiver.url.replace("//", "//ann:hunter2@"))
        assert "hunter2" not in await stored_text(page)
        await press(form, "Add endpoint")
        await expect(dialog(page, "Endpoint added")).to_be_visible()
        await check(page)
        secret = await copied(page, "signing secret")
        await press(page, "Done")

        await expect(page.get_by_text("<b>Billing</b>")).to_be_visible()
        await press(page, "Send test event")
        await expect(page.get_by_role("row", name="webhook.test")).to_contain_text("Succeeded")
        assert receiver.requests[0].verify(secret)["type"] == "webhook.test"
        assert not re.search("whsec_|hunter2", await page.content() + await stored_text(page))
        await check(page)

        await press(page, "Edit")
        await expect(page.get_by_label("key.expiring")).to_be_checked()
        await page.get_by_label("Events to send").select_option("warnings")
        await press(page, "Save")
        await expect(page.get_by_text("quota.nearlyUsed")).to_have_count(1)
        await expect(page.get_by_role("dialog")).to_have_count(0)
        (webhook,) = await admin.call("webhooks.list")
        assert len(webhook["events"]) == 8 and "***@" in webhook["url"]

        actions = f"Actions for {webhook['url']}"
        await choose(page, actions, "Rotate secret…")
        await press(page, "Rotate secret")
        assert await copied(page, "signing secret") not in (secret, "")
        await press(page, "Done")
        await expect(page.get_by_text("Signs too until")).to_be_visible()
        await choose(page, actions, "Disable…")
        await press(page, "Disable endpoint")
        await expect(page.get_by_text("This endpoint is disabled.")).to_be_visible()
        await choose(page, actions, "Delete…")
        await press(page, "Delete endpoint")
        await expect(page.get_by_text("No endpoints yet")).to_be_visible()


async def test_a_failure_is_shown_on_a_phone_and_sent_again(open_page, server, admin, person, receiver):  # noqa: F811
    receiver.status = 410
    url = f"{receiver.url}/{'a-long-path' * 12}"
    webhook = await receiver.subscribe(admin, "key.created", url=url, description="Pages the team on call")
    await admin.new_key(name="<img src=x>")
    await attempted(admin, webhook)
    async with open_page(server.url, color_scheme="dark", viewport={"width": 390, "height": 800}) as page:
        await sign_in(page, person.email)
        await go_to(page, "Webhooks")
        await expect(page.get_by_role("row", name=url)).to_contain_text("1 failed")
        await check(page)
        await page.get_by_role("link", name=url).click()
        await expect(page.get_by_text("It answered 410 Gone")).to_be_visible()
        await expect(page.get_by_role("row", name="key.created")).to_contain_text("Failed")
        await check(page)
        await press(page, "View")
        await expect(dialog(page, "key.created")).to_contain_text('"targetName": "<img src=x>"')
        await check(page)

        await press(page, "Send again")
        await attempted(admin, webhook, 2)
        receiver.status = 200
        await press(page, "Enable")
        await expect(page.get_by_text("It answered 410 Gone")).to_have_count(0)
        await press(page, "Send all again")
        await press(dialog(page, "Send all undelivered events now?"), "Send again")
        await expect(page.get_by_role("row", name="key.created")).to_contain_text("Succeeded")
        assert len(receiver.requests) == 3 and len({each.id for each in receiver.requests}) == 1

        receiver.status, receiver.headers = 503, {"Retry-After": "3600"}
        await admin.new_key()
        await expect(page.get_by_text("1 event will be tried later.")).to_be_visible()
        receiver.status = 200
        await press(page, "Send all again")
        await press(page.get_by_role("dialog"), "Send again")
        await expect(page.locator("tbody .badge")).to_have_text(["Succeeded"] * 2)
        await press(page, "Failed")
        await expect(page.get_by_text("No failed deliveries")).to_be_visible()
