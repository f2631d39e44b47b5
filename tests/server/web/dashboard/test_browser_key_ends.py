"""Rotation near a key's end, and the policies that give keys one."""

import re
from datetime import datetime, timedelta

from playwright.async_api import expect

from server.store.ids import now
from tests.support.accessibility import assert_accessible
from tests.support.key_times import in_days
from tests.support.pages import choose, copied, dialog, go_to, press, sign_in


async def set_days_ago(server, key, **fields):
    times = {name: now() - timedelta(days=days) for name, days in fields.items()}
    await server.runtime.database["keys"].update_one({"_id": key.id}, {"$set": times})


async def days_until(admin, key, field):
    moment = datetime.fromisoformat((await admin.call("apiKeys.get", id=key.id))[field])
    return round((moment - now()) / timedelta(days=1))


async def test_a_rotation_promises_no_more_than_the_key_has_left(open_page, server, admin, person):
    brief, dead = (
        await admin.new_key(name="Brief", expiresAt=in_days(2 / 24)),
        await admin.new_key(name="Dead"),
    )
    await set_days_ago(server, dead, expires_at=1)
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await page.get_by_role("link", name="Brief").click()
        await expect(page.get_by_text("This key stops working on")).to_be_visible()
        await press(page, "Rotate")
        grace, expiry = (
            page.get_by_label("The old secret stops working"),
            page.get_by_label("The key expires"),
        )
        await expect(grace.locator("option")).to_have_text(
            ["Now", "In 1 hour", re.compile("when the key expires$")]
        )
        await expect(page.get_by_text("and the new secret with it")).to_be_visible()
        await assert_accessible(page)
        await press(page, "Rotate key")
        await press(page, "Done")
        await expect(page.get_by_role("timer")).to_have_text(re.compile(r"^01:5\d:\d\d"))

        await press(page, "Rotate")
        await expiry.select_option("On a date…")
        await page.get_by_label("Expiry date").fill("2020-01-01T00:00")
        await press(page, "Rotate key")
        await expect(page.get_by_text("This time has passed")).to_be_visible()
        await expiry.select_option("In 30 days")
        await expect(page.get_by_text("and the new secret with it")).to_have_count(0)
        await grace.select_option("In 7 days")
        await press(page, "Rotate key")
        await press(page, "Done")
        assert [await days_until(admin, brief, each) for each in ("expiresAt", "previousExpiresAt")] == [
            30,
            7,
        ]

        await page.goto(f"/dashboard#/keys/{dead.id}")
        await press(page, "Renew")
        await expect(expiry).to_have_value("90")
        await expect(expiry).not_to_contain_text("Keep")
        await expect(grace).to_have_count(0)
        await press(page, "Rotate key")
        renewed = dead.but(key=await copied(page, "secret key"))
        await expect(page.get_by_text("The old secret no longer works.")).to_be_visible()
        await press(page, "Done")
        await expect(page.get_by_role("heading", level=1)).to_have_text("DeadActive")
        await expect(page.get_by_role("timer")).to_have_count(0)
        assert [await dead.outcome(), await renewed.outcome()] == ["AUTH_INVALID_KEY", "OK"]

        await press(page, "Edit")
        await page.get_by_label("Name", exact=True).fill("Kept")
        await press(page, "Save changes")
        await expect(page.get_by_role("heading", level=1)).to_have_text("KeptActive")
        assert await days_until(admin, dead, "expiresAt") == 90


async def test_a_policy_shows_what_it_will_stop_first_and_then_binds_the_forms(
    open_page, server, admin, person
):
    old = await admin.new_key(name="Old")
    await admin.new_key(name="Ends by itself", expiresAt=in_days(2))
    await set_days_ago(server, old, created_at=45)
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await go_to(page, "Policies")
        await page.get_by_label("Limit how long a key lives").check()
        await page.get_by_label("Longest lifetime in days").fill("60")
        await page.get_by_label("Require regular rotation").check()
        await page.get_by_label("Longest age of a secret in days").fill("20")
        await press(page, "Save changes")
        review = dialog(page, "Apply these policies?")
        await expect(review).to_contain_text(
            "2 keys will stop unless someone acts, 1 of them within 14 days."
        )
        await expect(review.locator("tbody .strong")).to_have_text(["Old", "Admin key"])
        await expect(review.locator("tbody tr").first).to_contain_text(re.compile("rotated.*for good"))
        await expect(review).to_contain_text("The last live admin key")
        await assert_accessible(page)
        await press(review, "Cancel")
        assert (await admin.call("organization.get"))["maxSecretAgeDays"] is None
        await press(page, "Save changes")
        await press(review, "Apply policies")
        await page.get_by_role("link", name="Old").click()
        await expect(page.locator("main .notice")).to_contain_text("its secret must be replaced")
        assert [await days_until(admin, old, each) for each in ("rotateBy", "expiresAt")] == [7, 15]
        await press(page, "Get a new secret")
        await expect(page.get_by_label("The old secret stops").locator("option").last).to_contain_text(
            "too old"
        )
        await expect(page.get_by_label("The key expires")).not_to_contain_text(re.compile("Never|30 days"))
        await press(page, "Cancel")

        await go_to(page, "API keys")
        await expect(page.get_by_role("row", name="Old")).to_contain_text("In 7 daysunless rotated")
        await choose(page, "Actions for Ends by itself", "Edit…")
        await page.get_by_label("Expires").select_option("latest")
        await press(page, "Save changes")
        await expect(page.get_by_role("row", name="Ends by itself")).to_contain_text("In 20 days")
        await press(page, "Create key")
        await expect(page.get_by_label("Expires").locator("option")).to_have_text(
            [re.compile("latest allowed"), "In 7 days", "In 30 days", "On a date…"]
        )
        await expect(page.get_by_text("must be rotated every 20 days")).to_be_visible()
        await page.get_by_label("Name", exact=True).fill("New")
        await page.get_by_label("Expires").select_option("In 30 days")
        await admin.call("organization.update", maxKeyLifetimeDays=10)
        await press(dialog(page, "Create a key"), "Create key")
        await expect(page.locator(".field-error")).to_have_text(
            "Choose a future time within the longest lifetime that Policies allows, or create a new key."
        )
        await page.get_by_label("Expires").select_option("latest")
        await press(dialog(page, "Create a key"), "Create key")
        await press(page, "Done")

        await go_to(page, "Policies")
        await page.get_by_label("Limit how long a key lives").uncheck()
        await press(page, "Save changes")
        await expect(page.get_by_role("link", name="New")).to_be_visible()
        await expect(page.locator("form[aria-busy], form[data-unsaved]")).to_have_count(0)
    saved = await admin.call("organization.get")
    assert (saved["maxKeyLifetimeDays"], saved["maxSecretAgeDays"]) == (None, 20)


async def test_requiring_a_second_factor_first_names_who_has_none(open_page, server, admin, person):
    await admin.call("members.update", id=person.id, name="Signs in")
    await admin.new_member(name="Only owns keys")
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await go_to(page, "Policies")
        await page.get_by_label("Require a second factor").check()
        await press(page, "Save changes")
        await expect(page.get_by_text("1 member must set up a second factor: Signs in.")).to_be_visible()
        await expect(page.get_by_text("You have none yourself")).to_be_visible()
        assert not (await admin.call("organization.get"))["requireSecondFactor"]
        await press(page, "Apply policies")
        await expect(page.get_by_text("Policies saved")).to_be_visible()
    assert (await admin.call("organization.get"))["requireSecondFactor"]
