"""Pages that another tab has overtaken, and replies that are late or lost, in Chromium."""

import asyncio
import contextlib

import pytest
from playwright.async_api import expect

from tests.support.accessibility import assert_accessible
from tests.support.pages import choose, copied, dialog, go_to, intercept_calls, press, sign_in
from tests.support.people import BEHIND_PROXY, join
from tests.support.webhooks import LOOPBACK, attempted, mongo_url, new_receiver, receiver  # noqa: F401

IN_DOUBT = "The change may have been made"


@pytest.fixture
async def server(serve):
    return await serve(**LOOPBACK, **BEHIND_PROXY)


@contextlib.asynccontextmanager
async def held_reply(page, method, *, is_lost=False):
    """The server runs the next call of `method`. The block can wait for that, and holds the reply."""
    has_run, may_end, has_ended = asyncio.Event(), asyncio.Event(), asyncio.Event()

    async def hold(route):
        if has_run.is_set() or route.request.post_data_json["method"] != method:
            await route.fallback()
            return
        response = await route.fetch()
        has_run.set()
        await may_end.wait()
        await (route.abort() if is_lost else route.fulfill(response=response))
        has_ended.set()

    await intercept_calls(page, hold)
    yield lambda: asyncio.wait_for(has_run.wait(), 30)
    may_end.set()
    await asyncio.wait_for(has_ended.wait(), 30)


async def press_and_lose(page, label, method):
    async with held_reply(page, method, is_lost=True):
        await press(page.get_by_role("dialog"), label)
    await expect(page.get_by_role("dialog")).to_contain_text(IN_DOUBT)


async def test_a_cookie_is_refused_for_another_member_than_the_call_names(admin, stranger, person):
    colleague, elsewhere = await join(admin), await join(stranger, email=person.email)

    async def outcome(method, member, **params):
        headers = {**person.headers, "X-Member-ID": member.id}
        body = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
        async with person.http.post(f"{admin.url}/rpc", json=body, headers=headers) as response:
            reply = await response.json()
        return reply["error"]["data"]["reason"] if "error" in reply else "OK"

    for other in (colleague, elsewhere):
        assert await outcome("organization.update", other, name="Wrong") == "ORG_MISMATCH"
        assert await outcome("session.changePassword", other, newPassword="w" * 12) == "ORG_MISMATCH"
    assert await outcome("session.logout", colleague) == "ORG_MISMATCH"
    assert await outcome("session.me", person) == await person.outcome("session.me") == "OK"
    assert await outcome("session.logout", elsewhere) == "OK"
    assert await person.outcome("session.me") == "AUTH_SESSION_EXPIRED"


async def test_a_page_acts_only_for_whom_it_was_drawn(open_page, server, admin, stranger, person):
    await admin.call("organization.update", name="Alpha")
    await stranger.call("organization.update", name="Beta")
    await join(stranger, email=person.email)
    await stranger.new_member(name="Bea")
    colleague, persona = await join(admin), await admin.new_persona()
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        picker, toasts = page.get_by_role("combobox", name="Organization"), page.locator("#toasts")

        async def switch_to(tenant):
            await picker.select_option(tenant.org)
            await expect(page.get_by_text(tenant.key[:23])).to_be_visible()

        # Replies for Beta arrive once the tab shows Alpha.
        await press(page, "Create key")
        await page.get_by_label("Name", exact=True).fill("Late")
        async with held_reply(page, "apiKeys.create") as created:
            await page.keyboard.press("Enter")
            await created()
            await page.keyboard.press("Escape")
            await go_to(page, "Members")
            async with held_reply(page, "apiKeys.list") as listed:
                await choose(page, "Actions for Bea", "Deactivate…")
                await listed()
                await switch_to(admin)
        await expect(toasts).to_contain_text("Your change in Beta was made, but you had left")
        await expect(page.get_by_role("dialog")).to_have_count(0)

        # A second Enter, while the tab is still following another.
        stale = await page.context.new_page()
        await stale.goto("/dashboard#/settings")
        name = stale.get_by_label("Name", exact=True)
        await name.fill("Renamed")
        await switch_to(stranger)
        async with held_reply(stale, "organization.allowance") as following:
            await stale.keyboard.press("Enter")
            await following()
            await expect(name).to_have_count(0)
            await stale.keyboard.press("Enter")
        await expect(stale.locator(".toast.failed")).to_have_text("Your change in Alpha was not made.")
        await expect(name).to_have_value("Beta")
        names = [(await each.call("organization.get"))["name"] for each in (admin, stranger)]
        assert names == ["Alpha", "Beta"]

        # Another person signs in to the same organization.
        await switch_to(admin)
        await page.goto(f"/dashboard#/personas/{persona}")
        await page.get_by_label("Message").fill("Mine")
        await press(page, "Send")
        await expect(page.get_by_text("no model")).to_be_visible()
        await stale.goto("/dashboard?again#/security")
        await press(stale, "Change password")
        for label in ("New password", "Type it again"):
            await stale.get_by_label(label).fill("a much better password")
        cookie, _, token = colleague.cookie.partition("=")
        await page.context.add_cookies([{"name": cookie, "value": token, "url": server.url}])
        await stale.keyboard.press("Enter")
        followed = f"Another tab signed in as {colleague.email}"
        await expect(stale.locator(".toast.failed")).to_have_text("Your change in Alpha was not made.")
        await expect(stale.get_by_text(followed)).to_be_visible()
        await page.get_by_label("Message").fill("Not theirs")
        await press(page, "Send")
        await expect(page.get_by_text(followed)).to_be_visible()
        assert await colleague.login_outcome() == await person.login_outcome() == "OK"


async def test_a_lost_reply_or_an_old_form_does_no_harm(open_page, server, admin, person, receiver):  # noqa: F811
    production, persona = await admin.new_key(name="Production"), await admin.new_persona(name="Old")
    webhook = await receiver.subscribe(admin, "member.removed")
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        form, name = page.get_by_role("dialog"), page.get_by_label("Name", exact=True)
        await press(page, "Create key")
        await name.fill("Once")
        await page.get_by_label("Expires").select_option("In 30 days")
        await press_and_lose(page, "Create key", "apiKeys.create")
        await expect(page.locator("tbody")).to_contain_text("Once")
        await press(form, "Create key")
        assert await admin.but(key=await copied(page, "secret key")).outcome() == "OK"
        assert len(await admin.call("apiKeys.list", search="Once")) == 1
        await press(page, "Done")

        await choose(page, "Actions for Production", "Rotate…")
        await press_and_lose(page, "Rotate key", "apiKeys.rotate")
        await press(form, "Cancel")
        await page.reload()
        await choose(page, "Actions for Production", "Rotate…")
        await expect(form).to_contain_text("never arrived")
        await press(form, "Rotate key")
        rotated = admin.but(key=await copied(page, "secret key"))
        assert await rotated.outcome() == await production.outcome() == "OK"
        await press(page, "Done")

        await go_to(page, "Members")
        await press(page, "Add member")
        await name.fill("Ada")
        await press_and_lose(page, "Add member", "members.create")
        await name.fill("Ada L.")
        await press(form, "Add member")
        await expect(form).to_contain_text("An earlier attempt reached the server")
        await press(form, "Cancel")
        (ada,) = [each for each in (await admin.call("members.list"))["items"] if "Ada" in each["name"]]

        await choose(page, "Actions for Ada", "Limits…")
        await admin.call("members.update", id=ada["id"], limits={"quota": {"max": 9, "period": "month"}})
        await press(form, "Add rate limit")
        await page.keyboard.type("5")
        await press(form, "Save limits")
        await expect(page.get_by_text("5 per minute · 9 a month")).to_be_visible()

        await page.goto(f"/dashboard#/personas/{persona}")
        await press(page, "Edit")
        await admin.call("persona.update", id=persona, instructions="Newer")
        await name.fill("Renamed")
        await press(form, "Save changes")
        await expect(page.locator(".page-header")).to_contain_text("RenamedNewer")
        await press(page, "Edit")
        await name.fill("A slip")
        await press_and_lose(page, "Save changes", "persona.update")
        await name.fill("Renamed")
        await press(form, "Save changes")
        await expect(form).to_have_count(0)
        assert (await admin.call("persona.get", id=persona))["name"] == "Renamed"

        await go_to(page, "Settings")
        await page.get_by_label("Key prefix").fill("lost")
        await admin.call("organization.update", name="Reloaded")
        async with held_reply(page, "organization.update", is_lost=True):
            await press(page, "Save changes")
        await expect(name).to_have_value("Reloaded")
        await expect(page.locator(".toast.failed")).to_contain_text(IN_DOUBT)

        await go_to(page, "Webhooks")
        actions = f"Actions for {webhook['url']}"
        await choose(page, actions, "Rotate secret…")
        await press_and_lose(page, "Rotate secret", "webhooks.rotateSecret")
        # The page loads again after Cancel, and must not close a menu that was opened meanwhile.
        async with held_reply(page, "webhooks.list") as has_run:
            await press(form, "Cancel")
            await has_run()
            await press(page, actions)
        await expect(page.locator(".loaded[aria-busy]")).to_have_count(0)
        await page.get_by_role("menuitem", name="Rotate secret…").click()
        await expect(form).to_contain_text("The reply to your last rotation was lost")
        await press(form, "Rotate secret")
        secret = await copied(page, "signing secret")
        await press(page, "Done")
        await admin.call("webhooks.test", id=webhook["id"])
        await attempted(admin, webhook)
        for each in (secret, webhook["secret"]):
            assert receiver.requests[0].verify(each)["type"] == "webhook.test"

        await choose(page, actions, "Rotate secret…")
        await expect(dialog(page, "Rotate the signing secret")).to_contain_text("ends the old secret at once")
        await assert_accessible(page)
        await admin.call("webhooks.rotateSecret", id=webhook["id"])
        await press(form, "Rotate secret")
        await expect(form).to_contain_text("has been rotated since this form was opened")
