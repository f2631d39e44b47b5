import time
from datetime import timedelta

import pyotp
from playwright.async_api import expect

from server.store.ids import now
from tests.support.accessibility import assert_accessible
from tests.support.factors import add_app, add_virtual_authenticator, next_code, wrong_code
from tests.support.pages import by_name, copied, dialog, go_to, press, sign_in, stored_text
from tests.support.people import join

SECOND_STEP = "Two-factor authentication"
REQUIRED = "Two-factor authentication is required"


def heading(page):
    return page.get_by_role("heading", level=1)


async def save_recovery_codes(page):
    shown = dialog(page, "Save your recovery codes")
    await press(shown, "Copy")
    await expect(shown.get_by_role("button", name="Copied")).to_be_visible()
    codes = (await page.evaluate("navigator.clipboard.readText()")).split()
    await expect(shown.get_by_role("listitem")).to_have_text(codes)
    await assert_accessible(page)
    await page.keyboard.press("Escape")
    await press(shown, "Done")
    await shown.get_by_label("I have saved my recovery codes").check()
    await press(shown, "Done")
    await expect(shown).to_have_count(0)
    return codes


async def test_enrolling_leads_to_turning_it_on_and_each_factor_then_signs_in(open_page, server, person):
    async with open_page(by_name(server.url)) as page:
        await add_virtual_authenticator(page)

        async def start_again():
            await press(page, "Sign out")
            await expect(heading(page)).to_have_text("Sign in")
            await sign_in(page, person.email, landing=SECOND_STEP)
            assert await page.context.cookies() == []

        await sign_in(page, person.email)
        await go_to(page, "Your security")
        await expect(page.get_by_text("This device")).to_be_visible()
        await assert_accessible(page)
        await press(page, "Set up")
        await expect(page.get_by_label("Six-digit code")).to_be_focused()
        await assert_accessible(page)
        app = pyotp.TOTP(await copied(page, "set-up key"))
        await page.get_by_label("Six-digit code").fill(app.at(time.time()))
        await press(page, "Add app")
        offer = dialog(page, "Turn on two-factor authentication?")
        await expect(offer).to_contain_text("your password alone still signs you in")
        await assert_accessible(page)
        await press(offer, "Turn on")
        async with page.expect_download() as download:
            await press(page, "Download")
        codes = await save_recovery_codes(page)
        assert (await (await download.value).path()).read_text().split()[-10:] == codes
        await expect(page.get_by_text("You have 10 unused codes")).to_be_visible()
        await expect(page.get_by_role("button", name="Remove app")).to_have_count(0)

        await start_again()
        await expect(page.get_by_label("Six-digit code")).to_be_focused()
        await page.keyboard.type(wrong_code(app) + "\n")
        await expect(page.get_by_text("The code is wrong")).to_be_visible()
        await assert_accessible(page)
        await page.keyboard.type(next_code(app) + "\n")
        await go_to(page, "Your security")
        await press(page, "Add passkey")
        await press(page, "Continue")
        await expect(page.get_by_role("button", name="Remove app")).to_be_visible()
        await assert_accessible(page)

        await start_again()
        await assert_accessible(page)
        await page.keyboard.press("Enter")
        await expect(heading(page)).to_have_text("API keys")

        await start_again()
        await press(page, "Use a recovery code")
        await page.get_by_label("Recovery code").fill(codes[0])
        await assert_accessible(page)
        await press(page, "Verify")
        await expect(page.get_by_text("You have 9 unused codes")).to_be_visible()
        assert codes[0] not in await stored_text(page)

        expired = dict.fromkeys(("proved_at", "factor_proved_at"), now() - timedelta(minutes=6))
        await server.runtime.database["sessions"].update_many({"member_id": person.id}, {"$set": expired})
        await press(page, "Make new codes")
        await press(dialog(page, "Make new recovery codes?"), "Make new codes")
        prompt = dialog(page, "Confirm that it is you")
        others = ["Use your authenticator app", "Use a recovery code"]
        await expect(prompt.locator(".other-ways button")).to_have_text(others)
        await assert_accessible(page)
        await press(prompt, "Confirm")
        assert not set(await save_recovery_codes(page)) & set(codes)

        await press(page, "Turn off")
        await press(dialog(page, "Turn off two-factor authentication?"), "Turn off")
        await expect(page.get_by_text("Your password alone still signs you in")).to_be_visible()
    assert await person.login_outcome() == "OK"


async def test_a_member_is_led_through_it_once_the_organization_requires_it(
    open_page, server, admin, stranger, person
):
    enrolled = await join(admin)
    app = await add_app(enrolled)
    await join(stranger, email=person.email)
    async with open_page(by_name(server.url), viewport={"width": 390, "height": 800}) as page:
        await add_virtual_authenticator(page)
        await sign_in(page, person.email)
        await expect(page.get_by_text(stranger.key[:23])).to_be_visible()
        await stranger.call("organization.update", requireSecondFactor=True)
        await page.goto("/dashboard#/members")
        await expect(heading(page)).to_have_text(REQUIRED)
        await assert_accessible(page)
        assert await page.evaluate("document.documentElement.scrollWidth") == 390
        await press(page, "Go to Test organization")
        await page.get_by_role("combobox", name="Organization").select_option(stranger.org)
        await press(page, "Add a passkey")
        await press(page, "Continue")
        await save_recovery_codes(page)
        await go_to(page, "Your security")
        await expect(page.get_by_text("Required by Another organization")).to_be_visible()
        await expect(page.get_by_role("button", name="Turn off")).to_have_count(0)
        await press(page, "Sign out")
        await expect(heading(page)).to_have_text("Sign in")

        await admin.call("organization.update", requireSecondFactor=True)
        await sign_in(page, enrolled.email, landing=REQUIRED)
        await press(page, "Turn on")
        await page.get_by_label("Six-digit code").fill(next_code(app))
        await expect(page.get_by_role("button", name="Use your password")).to_have_count(0)
        await press(page, "Confirm")
        await save_recovery_codes(page)
        await expect(heading(page)).to_have_text("API keys")
