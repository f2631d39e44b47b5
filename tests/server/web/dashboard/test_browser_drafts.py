"""What was typed into a form is not thrown away, and reaches nobody else."""

from playwright.async_api import expect

from tests.support.accessibility import assert_accessible
from tests.support.pages import (
    MARKUP,
    choose,
    dialog,
    end_browser_sessions,
    go_to,
    press,
    sign_in,
    stored_text,
)
from tests.support.people import PASSWORD, join

RESTORED = "This is what you typed earlier"


def name_of(page):
    return page.get_by_label("Name", exact=True)


async def sign_in_here(page, email):
    await page.get_by_label("Email").fill(email)
    await page.get_by_label("Password").fill(PASSWORD)
    await page.keyboard.press("Enter")


async def test_every_way_out_of_a_dialog_but_cancel_keeps_its_draft(open_page, server, admin, person):
    twins = [await admin.new_key(name="Twin") for _ in range(2)]
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await go_to(page, "Settings")
        await go_to(page, "API keys")
        await press(page, "Create key")
        await name_of(page).fill(MARKUP)
        await page.get_by_label("Role").select_option("Admin")
        await page.get_by_role("checkbox", name="audit:read").check()
        await page.get_by_role("checkbox", name="personas:read").uncheck()
        await page.get_by_label("Expires").select_option("On a date…")
        await page.get_by_label("Expiry date").fill("2099-01-02T03:04")
        await page.get_by_text("More settings").click()
        await page.get_by_label("Metadata").fill(f'{{"old": "{admin.key}"}}')
        assert admin.key[24:] not in await stored_text(page)

        async def back_and_forth():
            await page.go_back()
            await expect(page.get_by_role("heading", level=1)).to_have_text("Settings")
            await page.go_forward()

        ways_out = [lambda: page.keyboard.press("Escape"), lambda: press(page, "Close"), back_and_forth]
        for leave in [*ways_out, page.reload]:
            await leave()
            await expect(page.get_by_role("dialog")).to_have_count(0)
            await press(page, "Create key")
            await expect(name_of(page)).to_have_value(MARKUP)
        await expect(page.get_by_text(RESTORED)).to_be_visible()
        await assert_accessible(page)
        await press(dialog(page, "Create a key"), "Create key")
        await press(page, "Done")
        (made,) = await admin.call("apiKeys.list", search=MARKUP)
        assert (made["role"], made["scopes"], made["expiresAt"][:7]) == (
            "admin",
            ["audit:read", "chat"],
            "2099-01",
        )

        await press(page, "Create key")
        await expect(name_of(page)).to_have_value("")
        await name_of(page).fill("Second thoughts")
        await press(page, "Cancel")
        await press(page, "Create key")
        await expect(name_of(page)).to_have_value("")

        async def edit(key):
            await page.goto(f"/dashboard#/keys/{key.id}")
            await expect(page.locator(".facts").first).to_contain_text(key.id)
            await press(page, "Edit")

        await edit(twins[0])
        await name_of(page).fill("The first twin")
        await edit(twins[1])
        await expect(name_of(page)).to_have_value("Twin")
        await admin.call("apiKeys.update", id=twins[0].id, rateLimitMax=7)
        await edit(twins[0])
        await expect(name_of(page)).to_have_value("The first twin")
        await expect(page.get_by_label("Rate limit")).to_have_value("7")
        await press(page, "Discard")
        await expect(name_of(page)).to_have_value("Twin")
        assert "twin" not in await stored_text(page)


async def test_a_page_keeps_its_draft_and_a_dialog_its_added_rows(open_page, server, admin, person):
    await admin.new_member(name="Ada")
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await go_to(page, "Settings")
        await name_of(page).fill(" Renamed ")
        await go_to(page, "Members")
        await expect(page.get_by_text("What you typed is kept")).to_be_visible()

        await choose(page, "Actions for Ada", "Limits…")
        for most in ("1", "2", "3"):
            await press(page, "Add rate limit")
            await page.keyboard.type(most)
        await page.get_by_role("button", name="Remove rate limit").first.click()
        await page.reload()
        await expect(page.get_by_text("Open “Member's limits” again")).to_be_visible()
        await choose(page, "Actions for Ada", "Limits…")
        await press(page, "Save limits")
        await expect(page.get_by_text("2 per minute · 3 per minute")).to_be_visible()

        await go_to(page, "Settings")
        await expect(page.get_by_text(RESTORED)).to_be_visible()
        await press(page, "Save changes")
        await expect(page.locator(".organization")).to_have_text("Renamed")
        await expect(name_of(page)).to_have_value("Renamed")
        await expect(page.get_by_text(RESTORED)).to_have_count(0)

        await go_to(page, "Your security")
        await press(page, "Change password")
        await page.get_by_label("New password").fill(PASSWORD)
        await page.get_by_label("Type it again").fill(PASSWORD)
        await page.keyboard.press("Escape")
        assert "draft" not in await stored_text(page)


async def test_after_an_ended_session_the_form_is_back_for_that_member_alone(
    open_page, server, admin, stranger, person
):
    elsewhere = await join(stranger, email=person.email)
    colleague = await join(admin)
    async with open_page(server.url) as page:

        async def switch_to(tenant):
            await page.get_by_label("Organization", exact=True).select_option(tenant.org)
            await expect(page.get_by_role("row").filter(has_text=tenant.key[:23])).to_be_visible()

        async def be_interrupted(name):
            await press(page, "Create key")
            await expect(name_of(page)).to_have_value("")
            await name_of(page).fill(name)
            await end_browser_sessions(elsewhere)
            await press(dialog(page, "Create a key"), "Create key")
            await expect(page.get_by_role("heading", name="Sign in")).to_be_visible()
            await expect(page.get_by_role("dialog")).to_have_count(0)

        await sign_in(page, person.email)
        # Signing in opens one of the two, so the other must be gone back to.
        for tenant in (admin, stranger):
            await switch_to(tenant)
            await be_interrupted(f"For {tenant.org}")
            await sign_in_here(page, person.email)
            await expect(name_of(page)).to_have_value(f"For {tenant.org}")
            await expect(page.get_by_text("Your session has ended")).to_have_count(0)
            await press(dialog(page, "Create a key"), "Create key")
            await press(page, "Done")
            await expect(page.get_by_role("link", name=f"For {tenant.org}")).to_be_visible()
            assert len(await tenant.call("apiKeys.list", search=tenant.org)) == 1

        await press(page, "Create key")
        await name_of(page).fill("Of the other organization")
        await page.keyboard.press("Escape")
        await switch_to(admin)
        await be_interrupted("Private")
        await sign_in_here(page, colleague.email)
        await press(page, "Create key")
        await expect(name_of(page)).to_have_value("")
        assert "Private" not in await stored_text(page)

        await name_of(page).fill("Left behind")
        await page.keyboard.press("Escape")
        assert "Left behind" in await stored_text(page)
        await press(page, "Sign out")
        await expect(page.get_by_role("heading", name="Sign in")).to_be_visible()
        assert await page.evaluate("sessionStorage.length") == 0


async def test_a_call_that_a_switch_of_organization_overtook_disturbs_nothing(
    open_page, server, admin, stranger, person
):
    await join(stranger, email=person.email)
    async with open_page(server.url) as page:
        held = []

        async def hold_the_first_search(route):
            if "apiKeys.search" in route.request.post_data and not held:
                held.append((route, await route.request.all_headers()))
            else:
                await route.continue_()

        await page.route("**/rpc?*", hold_the_first_search)
        await sign_in(page, person.email)
        await page.get_by_label("Organization", exact=True).select_option(admin.org)
        await expect(page.get_by_text(admin.key[:23])).to_be_visible()
        await press(page, "Create key")
        await name_of(page).fill("Undisturbed")
        ((route, headers),) = held
        refusal = await route.fetch(headers=headers)
        assert "error" in await refusal.json()
        await route.fulfill(response=refusal)
        await press(dialog(page, "Create a key"), "Create key")
        await press(page, "Done")
        await expect(page.get_by_role("link", name="Undisturbed")).to_be_visible()
