import asyncio
import csv
import json
import re
from pathlib import Path

from playwright.async_api import expect

from server.services.operator import access
from tests.support.accessibility import assert_accessible
from tests.support.pages import MARKUP, choose, copied, dialog, go_to, press, sign_in
from tests.support.people import PASSWORD, new_email
from tests.support.processes import require_program


async def run_in_shell(line):
    require_program("curl")
    process = await asyncio.create_subprocess_shell(line, stdout=asyncio.subprocess.PIPE)
    return json.loads((await process.communicate())[0])


async def test_from_the_setup_link_through_a_keys_whole_life(open_page, server, admin):
    link = await access.issue_setup_link(server.runtime.database, admin.org, server.url)
    email = new_email()
    async with open_page(server.url) as page:
        await page.clock.install()
        await page.goto(link.url)
        await page.get_by_label("Your name").fill("First admin")
        await page.get_by_label("Email").fill(email)
        await page.get_by_label("Password").fill(PASSWORD)
        await page.get_by_label("Type it again").fill(PASSWORD + "?")
        await press(page, "Continue")
        await expect(page.get_by_text("The two passwords differ.")).to_be_visible()
        await page.get_by_label("Type it again").fill(PASSWORD)
        await press(page, "Continue")
        await press(page, "Sign out")
        await expect(page.get_by_role("heading", name="Sign in")).to_be_visible()
        await page.goto(link.url)
        await expect(page.get_by_text("This link no longer works")).to_be_visible()
        await sign_in(page, email)
        assert await page.evaluate("document.cookie") == ""

        await press(page, "Create key")
        await page.get_by_label("Name", exact=True).fill(MARKUP)
        await page.get_by_label("Rate limit").fill("4")
        await page.get_by_label("Expires").select_option("In 30 days")
        await page.get_by_text("More settings").click()
        await page.get_by_label("Allowed addresses").fill("127.0.0.1/8")
        await press(dialog(page, "Create a key"), "Create key")
        await expect(page.get_by_text("This range has host bits set")).to_be_visible()
        await expect(page.get_by_label("Allowed addresses")).to_be_focused()
        await page.get_by_label("Allowed addresses").fill("127.0.0.0/8")
        await page.keyboard.press("Enter")
        old = admin.but(key=await copied(page, "secret key"))
        key_id = (await run_in_shell(await copied(page, "curl command")))["result"]["keyId"]
        assert await copied(page, "organization id") == admin.org
        await assert_accessible(page)
        for _ in range(3):
            await page.keyboard.press("Escape")
        await press(page, "Done")
        await expect(page.get_by_role("dialog")).to_have_count(0)
        assert old.key not in await page.content()

        await page.reload()
        row = page.get_by_role("row").filter(has_text=MARKUP)
        for text in (old.key[:24], "Active", "3 of 4", "In 30 days"):
            await expect(row).to_contain_text(text)
        await expect(row).not_to_contain_text("Never")
        await expect(page.locator("main img")).to_have_count(0)

        await row.get_by_role("link").click()
        await press(page, "Rotate")
        await page.get_by_label("The old secret stops working").select_option("In 1 hour")
        await press(page, "Rotate key")
        new = admin.but(key=await copied(page, "secret key"))
        await press(page, "Done")
        await expect(page.get_by_role("timer")).to_have_text(re.compile(r"00:5\d:\d\d"))
        await expect(page.get_by_text("Not in use")).to_be_visible()
        assert [await old.outcome(), await new.outcome()] == ["OK", "OK"]
        await page.clock.fast_forward(10_000)
        await expect(page.get_by_text("Still in use")).to_be_visible()
        await press(page, "Finish now")
        await press(page, "End old secret")
        await expect(page.get_by_role("timer")).to_have_count(0)
        outcomes = [await each.outcome() for each in (old, new, new)]
        assert outcomes == ["AUTH_INVALID_KEY", "OK", "RATE_LIMIT_EXCEEDED"]
        await page.clock.fast_forward(10_000)
        await expect(page.get_by_text("Calls with an old secret were refused.")).to_be_visible()
        await expect(page.locator(".failures")).to_contain_text("AUTH_KEY_EXPIRED")

        await press(page, "7 days")
        await expect(page.locator(".stats .figure")).to_have_text(["4", "0", "2", "33.3%", "4"])
        await expect(page.locator(".bar")).to_have_count(7)
        # A pointer that rests on the chart would choose a bar too.
        await page.mouse.move(0, 0)
        await page.get_by_role("group", name="Calls over time").press("ArrowLeft")
        await expect(page.locator(".readout")).to_contain_text("0 failed, 2 refused")

        await press(page, "Edit")
        await page.get_by_label("Rate limit").fill("100")
        await press(page, "Save changes")
        await expect(page.get_by_text("96 of 100")).to_be_visible()
        (edit,) = (await admin.call("audit.list", action="key.updated"))["items"]
        assert edit["changes"] == {"rateLimitMax": {"before": 4, "after": 100}}
        await choose(page, "More actions", "Disable")
        await expect(page.get_by_role("heading", level=1)).to_have_text(f"{MARKUP}Disabled")
        assert await new.outcome() == "AUTH_KEY_DISABLED"
        await choose(page, "More actions", "Revoke")
        await press(page, "Cancel")
        assert (await admin.call("apiKeys.get", id=key_id))["revokedAt"] is None
        await choose(page, "More actions", "Revoke")
        await press(page, "Revoke key")
        await expect(page.get_by_role("heading", level=1)).to_have_text(f"{MARKUP}Revoked")
        assert await new.outcome() == "AUTH_KEY_REVOKED"

        await go_to(page, "Usage")
        await expect(page.get_by_role("listitem").filter(has_text="RATE_LIMIT_EXCEEDED")).to_be_visible()


async def test_the_audit_log_is_filtered_and_exported_as_text(open_page, server, admin, person):
    names = {
        '=HYPERLINK("http://example.com")': '\'=HYPERLINK("http://example.com")',
        "+1": "'+1",
        "-1": "'-1",
        "@SUM(A1)": "'@SUM(A1)",
        "a;=1+1": "a;'=1+1",
        'line\n"two", é': 'line\n"two", é',
        MARKUP: MARKUP,
    }
    keys = [await admin.new_key(name=name) for name in names]
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await go_to(page, "Audit log")
        await page.get_by_label("Event").select_option("Key created")
        await expect(page.locator("tbody tr")).to_have_count(len(names) + 1)
        await page.get_by_role("link", name="Admin key").first.click()
        await page.get_by_label("Event").select_option("Key created")
        await expect(page.locator("tbody tr")).to_have_count(len(names))
        async with page.expect_download() as download:
            await press(page, "Export CSV")
        with Path(await (await download.value).path()).open(encoding="utf-8-sig", newline="") as file:
            assert [row["targetName"] for row in csv.DictReader(file)] == list(names.values())[::-1]

        await page.get_by_label("About").fill(keys[-1].id)
        await page.keyboard.press("Enter")
        await expect(page.locator("tbody tr")).to_have_count(1)
        await press(page, "Key created")
        await expect(dialog(page, "Key created")).to_contain_text(MARKUP)
        await page.keyboard.press("Escape")
        await page.get_by_label("To", exact=True).fill("2020-01-01")
        await expect(page.get_by_text("No events match")).to_be_visible()


async def test_a_form_names_each_fault_beside_its_field(open_page, server, admin, person):
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await press(page, "Create key")
        form = dialog(page, "Create a key")
        await form.get_by_text("More settings").click()
        scopes = form.locator("[name=ownScopes]")
        for typed, is_valid in [("invoices:read!", False), ("a/b.c-d:read, e_f:write", True)]:
            await scopes.fill(typed)
            assert await scopes.evaluate("(input) => input.checkValidity()") == is_valid
        await form.get_by_label("Name", exact=True).fill(" ")
        await form.get_by_label("Allowed addresses").fill("10.0.0.1/8")
        await form.get_by_label("Metadata").fill("[]")
        await press(form, "Create key")
        await expect(form.locator(".field-error")).to_have_text(
            [
                "This cannot be blank.",
                "This range has host bits set. Write 10.0.0.0/8, or 10.0.0.1 alone.",
                'Write a JSON object of up to 8 KiB, such as {"plan": "pro"}.',
            ]
        )
