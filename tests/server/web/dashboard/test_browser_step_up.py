import time

import pyotp
from playwright.async_api import expect

from tests.support.factors import add_virtual_authenticator
from tests.support.pages import by_name, copied, dialog, go_to, let_step_up_expire, press, sign_in
from tests.support.people import PASSWORD


async def test_each_kind_of_proof_answers_the_prompt_and_the_call_is_repeated(
    open_page, server, admin, person
):
    async with open_page(by_name(server.url)) as page:
        await add_virtual_authenticator(page)
        prompt = dialog(page, "Confirm that it is you")

        async def start_creating(name):
            await let_step_up_expire(server, person)
            await go_to(page, "API keys")
            await press(page, "Create key")
            await page.get_by_label("Name", exact=True).fill(name)
            await page.keyboard.press("Enter")
            await expect(prompt).to_be_visible()
            assert await admin.call("apiKeys.list", search=name) == []

        async def finish_creating(name):
            await press(prompt, "Confirm")
            made = await admin.but(key=await copied(page, "secret key")).call("auth.whoami")
            assert [key["id"] for key in await admin.call("apiKeys.list", search=name)] == [made["keyId"]]
            await press(page, "Done")
            await go_to(page, "Your security")

        await sign_in(page, person.email)
        await start_creating("by password")
        await page.keyboard.press("Escape")
        await expect(prompt).to_have_count(0)
        await expect(page.get_by_label("Name", exact=True)).to_have_value("by password")
        await press(dialog(page, "Create a key"), "Create key")
        await page.get_by_label("Your password").fill("wrong")
        await press(prompt, "Confirm")
        await expect(prompt).to_contain_text("The password is wrong")
        await page.get_by_label("Your password").fill(PASSWORD)
        await finish_creating("by password")

        await press(page, "Set up")
        app = pyotp.TOTP(await copied(page, "set-up key"))
        assert await page.get_by_alt_text("QR code").evaluate("image => image.naturalWidth") > 100
        first_code = app.now()
        await page.get_by_label("Six-digit code").fill(first_code)
        await press(page, "Add app")
        await press(dialog(page, "Turn on two-factor authentication?"), "Cancel")
        await expect(page.get_by_role("button", name="Remove app")).to_be_visible()
        await start_creating("by code")
        await page.get_by_label("Six-digit code").fill(first_code)
        await press(prompt, "Confirm")
        await expect(prompt).to_contain_text("used already")
        await page.get_by_label("Six-digit code").fill(app.at(time.time() + 30))
        await finish_creating("by code")

        await press(page, "Add passkey")
        await press(page, "Continue")
        await press(dialog(page, "Turn on two-factor authentication?"), "Cancel")
        await expect(page.get_by_role("button", name="Remove", exact=True)).to_be_visible()
        await start_creating("by passkey")
        async with page.expect_request(
            lambda request: "session.stepUp" in (request.post_data or "")
        ) as proof:
            await finish_creating("by passkey")

        # The same signed answer is good neither for its own challenge nor for a new one.
        (cookie,) = await page.context.cookies()
        replayer = person.but(cookie=f"{cookie['name']}={cookie['value']}")
        answer = (await proof.value).post_data_json["params"]
        host = {"Host": by_name(server.url).removeprefix("http://")}
        assert await replayer.outcome("session.stepUp", headers=host, **answer) == "AUTH_INVALID_CREDENTIALS"
        await replayer.call("session.challengePasskey", headers=host)
        assert await replayer.outcome("session.stepUp", headers=host, **answer) == "AUTH_INVALID_CREDENTIALS"

        await press(page, "Remove")
        await press(dialog(page, "Remove this passkey?"), "Remove")
        await expect(page.get_by_text("Passkey removed")).to_be_visible()
        assert (await person.call("session.me"))["passkeys"] == []

        await press(page, "Change password")
        await page.get_by_label("New password").fill("a much better password")
        await page.get_by_label("Type it again").fill("a much better password")
        await page.keyboard.press("Enter")
        await expect(page.get_by_role("button", name="End session")).to_have_count(0)
        assert await person.outcome() == "AUTH_SESSION_EXPIRED"

        await page.goto(f"{server.url}/dashboard#/security")
        await page.get_by_label("Email").fill(person.email)
        await page.get_by_label("Password").fill("a much better password")
        await press(page, "Sign in")
        await expect(page.get_by_text("Passkeys need a host name")).to_be_visible()
        await expect(page.get_by_role("button", name="Add passkey")).to_be_disabled()
