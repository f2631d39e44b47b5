"""The list of keys: finding them, coming back to them, and ending several at once."""

import hashlib
import json
from datetime import timedelta

from playwright.async_api import expect

from server.store.ids import new_id, now
from tests.support.accessibility import assert_accessible
from tests.support.key_times import in_days
from tests.support.pages import MARKUP, dialog, press, sign_in, stored_text
from tests.support.people import join


async def test_ten_thousand_keys_come_a_page_at_a_time_and_back_keeps_the_place(
    open_page, server, admin, person
):
    keys = server.runtime.database["keys"]
    model = await keys.find_one({"_id": admin.id})
    ids = sorted(new_id("key") for _ in range(10_000))
    await keys.insert_many(
        model | {"_id": each, "name": f"Customer {n}", "start": "", "lookups": [each]}
        for n, each in enumerate(ids)
    )
    async with open_page(server.url) as page:
        sent = []
        page.on("request", lambda request: sent.append(request.post_data or ""))
        await sign_in(page, person.email)
        names = page.locator("tbody a")
        await expect(names).to_have_text([f"Customer {n}" for n in range(9999, 9974, -1)])
        await expect(page.locator(".total")).to_have_text("10,001 keys")
        await page.get_by_label("Select this page").check()
        await press(page, "Select the first 200")
        await expect(page.get_by_text("200 selected")).to_be_visible()

        await page.get_by_label("Search keys").fill("customer 43")
        await page.get_by_label("Environment").select_option("Live")
        await page.get_by_label("Sort").select_option("Name, Z to A")
        await expect(page.locator(".total")).to_have_text("111 keys")
        await expect(page.get_by_text("200 selected")).to_be_hidden()
        found = sorted((f"Customer {n}" for n in range(10_000) if str(n).startswith("43")), reverse=True)
        await expect(names).to_have_text(found[:25])
        await press(page, "Next")
        for come_back in (page.go_back, page.locator("a.back").click):
            await names.filter(has_text=found[30]).click()
            await expect(page.get_by_role("heading", level=1)).to_contain_text(found[30])
            await page.reload()
            await come_back()
            await expect(names).to_have_text(found[25:50])
        await expect(page.get_by_text("Page 2 of 5")).to_be_visible()
        await expect(page.get_by_label("Search keys")).to_have_value("customer 43")
        await expect(page.get_by_label("Environment")).to_have_value("live")
        await press(page, "Previous")
        await expect(names).to_have_text(found[:25])
        await press(page, "Name")
        await expect(names.first).to_have_text(found[-1])
        limits = {json.loads(body)["params"]["limit"] for body in sent if "apiKeys.search" in body}
        assert limits == {25, 200}

        await page.context.set_offline(True)
        await page.get_by_label("State").select_option("Revoked")
        await expect(page.get_by_role("alert")).to_contain_text("The server could not be reached")
        await page.context.set_offline(False)
        await press(page, "Try again")
        await expect(page.get_by_text("No keys match")).to_be_visible()
    await keys.delete_many({"_id": {"$in": ids}})


async def test_keys_show_their_true_state_and_are_filtered_and_ended_together(
    open_page, server, admin, person
):
    away, gone = await admin.new_member(name=MARKUP), await admin.new_member(name="Gone")
    await admin.new_key(name="Of someone away", ownerId=away)
    await admin.new_key(name="Of someone gone", ownerId=gone)
    await admin.call("members.update", id=away, active=False)
    await admin.call("members.remove", id=gone)
    ending, idle = await admin.new_key(name="Ending", expiresAt=in_days(3)), await admin.new_key(name="Idle")
    long_ago = {"$set": {"created_at": now() - timedelta(days=40)}}
    await server.runtime.database["keys"].update_one({"_id": idle.id}, long_ago)
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        names = page.locator("tbody a")
        await page.get_by_label("State").select_option("Blocked")
        await expect(page.locator("[data-label=State]")).to_have_text(
            ["BlockedOwner removed", "BlockedOwner inactive"]
        )
        await press(page, "A removed member")
        await expect(names).to_have_text(["Of someone gone"])
        await page.get_by_label("Owner").select_option(MARKUP)
        await page.get_by_role("link", name="Of someone away").click()
        await expect(page.locator("main .notice")).to_contain_text(f"Its owner, {MARKUP}, is deactivated.")
        await press(page, "Change owner")
        await page.get_by_label("Owner").select_option("The organization")
        await press(page, "Save changes")
        await expect(page.get_by_role("heading", level=1)).to_have_text("Of someone awayActive")
        await page.go_back()
        await page.get_by_role("link", name="Show all keys").click()

        await press(page, "Expiring soon")
        await expect(names).to_have_text(["Ending"])
        await press(page, "Unused")
        await expect(names).to_have_text(["Idle"])
        await expect(page.locator(".total")).to_have_text("1 key with no call in 30 days")
        await press(page, "All")

        async def end(verb, *chosen):
            for name in chosen:
                await page.get_by_label(f"Select {name}").check()
            await press(page, f"{verb}…")
            asked = dialog(page, f"{verb} 2 keys?")
            await expect(asked.locator("li .strong")).to_have_text(list(chosen))
            await expect(asked).to_contain_text("1 working key will stop at once")
            await assert_accessible(page)
            await press(asked, f"{verb} 2 keys")
            await expect(page.get_by_text(f"2 keys {verb.lower()}d")).to_be_visible()
            await expect(page.locator(".loaded[aria-busy]")).to_have_count(0)

        await end("Disable", "Ending", "Of someone gone")
        assert [await ending.outcome(), await idle.outcome()] == ["AUTH_KEY_DISABLED", "OK"]
        await page.get_by_label("Select this page").check()
        await press(page, "Enable…")
        await press(page, "Enable 2 keys")
        await expect(page.get_by_role("row", name="Ending")).to_contain_text("Active")
        await admin.call("apiKeys.disableMany", ids=[ending.id])
        await page.reload()
        await end("Revoke", "Idle", "Ending")
        assert {await ending.outcome(), await idle.outcome()} == {"AUTH_KEY_REVOKED"}
        await expect(names).to_have_text(["Of someone gone", "Of someone away", "Admin key"])


async def test_a_pasted_secret_finds_its_key_and_goes_nowhere(open_page, server, admin, stranger, person):
    old, revoked = await admin.new_key(name="Rotated"), await admin.new_key(name="Ended")
    new = old.but(key=(await admin.call("apiKeys.rotate", id=old.id))["key"])
    await admin.call("apiKeys.revoke", id=revoked.id)
    imported = "sk_live_9fQ2xLr7Tb0VmZ4cHy8KdW1s"
    digest = hashlib.sha256(imported.encode()).hexdigest()
    await admin.call("apiKeys.import", keys=[{"name": "Imported", "hash": digest, "start": imported[:14]}])
    async with open_page(server.url) as page:
        seen = []
        page.on("request", lambda request: seen.append(request.url + (request.post_data or "")))
        await sign_in(page, person.email)
        await page.get_by_label("State").select_option("Disabled")
        await page.get_by_label("Environment").select_option("Test")
        await press(page, "Unused")

        async def paste(text, verdict):
            await page.get_by_label("Search keys").fill(text)
            await expect(page.locator("main")).to_contain_text(verdict)
            seen.append(await stored_text(page))

        await paste(f"Authorization: Bearer {revoked.key}", "This is a secret of “Ended”, which is revoked.")
        await paste(stranger.key, "No key of this organization starts like that")
        await paste((await new.call("auth.createToken"))["token"], "This is a token, not a key")
        await paste(imported, "This looks like a secret.")
        await expect(page.locator("tbody a")).to_have_text(["Imported"])

        for name in ("salesforceintegration", "xkcdwebcomicsfetchr"):
            await admin.new_key(name=name, environment="test")
            await admin.new_key(name=f"{name[:4]} team", environment="test")
        await paste(f"{revoked.key}\n{new.key},{stranger.key}", "is the secret of “Rotated”. It works now.")
        await page.reload()
        await expect(page.locator(".verdict .notice")).to_contain_text(["revoked", "works now", "No key of"])
        await expect(page.locator("tbody a")).to_have_text(["Ended", "Rotated"])

        await paste(f'"{old.key}"', "This is the old secret of “Rotated”. It still works until")
        await assert_accessible(page)
        await press(page, "End old secret…")
        await press(page, "End old secret")
        await expect(page.locator(".verdict")).to_contain_text("It no longer works.")
        assert [await old.outcome(), await new.outcome()] == ["AUTH_INVALID_KEY", "OK"]

        await paste(new.key, "This is the secret of “Rotated”. It works now.")
        await press(page, "Replace secret…")
        await press(page, "Rotate key")
        await expect(page.get_by_text("The old secret no longer works.")).to_be_visible()
        assert await new.outcome() == "AUTH_INVALID_KEY"
        await press(page, "Done")

        await paste("", "No keys match")
        await expect(page.get_by_label("State")).to_have_value("disabled")
        await page.get_by_label("State").select_option("Active")
        await press(page, "All")
        for name in ("salesforceintegration", "xkcdwebcomicsfetchr"):
            await page.get_by_label("Search keys").fill(name)
            await expect(page.locator("tbody a")).to_have_text([name])
            await expect(page.locator(".verdict")).to_be_empty()
    hidden = [each.key[24:30] for each in (old, new, revoked, stranger)] + [imported[12:18], digest[:8]]
    assert [part for part in hidden if part in " ".join(seen)] == []


async def test_a_member_sees_no_owners_but_their_own_quota_and_survives_an_address_that_makes_no_sense(
    open_page, server, admin
):
    member = await join(admin, role="member")
    mine = await admin.new_key(name="Mine", ownerId=member.id)
    await admin.call("members.update", id=member.id, limits={"quota": {"max": 1, "period": "lifetime"}})
    assert [await mine.outcome("persona.list") for _ in range(2)] == ["OK", "QUOTA_EXCEEDED"]
    async with open_page(server.url) as page:
        await sign_in(page, member.email)
        await page.goto("/dashboard#/keys?state=x&sort=x&view=x&owner=none&environment=x&page=9")
        await expect(page).to_have_url(f"{server.url}/dashboard#/keys")
        await expect(page.locator("tbody a")).to_have_text(["Mine"])
        await expect(page.get_by_text("Owner", exact=True)).to_have_count(0)
        await expect(page.locator("tbody tr")).to_contain_text("At a limitOwner's quota used up0 of 1")
        await page.get_by_role("link", name="Mine").click()
        await expect(page.get_by_text("Owner's quota used up. Never resets.")).to_be_visible()
