import asyncio

from playwright.async_api import expect

from server.auth.records import MEMBERS, MemberRecord
from server.store.ids import new_id
from tests.support.accessibility import assert_accessible
from tests.support.factors import turn_on
from tests.support.pages import MARKUP, choose, copied, dialog, go_to, press, sign_in
from tests.support.people import PASSWORD, invite, join, new_email

EVERY_SECTION = [
    "API keys",
    "Usage",
    "Personas",
    "Webhooks",
    "Audit log",
    "Members",
    "Policies",
    "Settings",
    "Your security",
]


def sections(page):
    return page.get_by_role("navigation").get_by_role("link")


async def test_an_invited_member_sees_what_their_role_allows_for_as_long_as_it_does(
    open_page, server, admin, person
):
    email = new_email()
    async with open_page(server.url) as page:
        await page.clock.install()
        await sign_in(page, person.email)
        await expect(sections(page)).to_have_text(EVERY_SECTION)
        await invite(sender := await join(admin))
        await go_to(page, "Members")
        await expect(page.get_by_text("Invited")).to_be_visible()
        await sender.call("session.changePassword", newPassword="a much better password")
        await page.clock.fast_forward(10_000)
        await expect(page.get_by_text("No working link")).to_be_visible()

        await press(page, "Add member")
        await page.get_by_label("Name").fill(MARKUP)
        await page.get_by_label("Email").fill(email)
        await page.get_by_label("Role").select_option("partner")
        await press(dialog(page, "Add a member"), "Add member")
        link = await copied(page, "sign-in link")
        await press(page, "Done")
        await expect(page.get_by_role("row").filter(has_text=MARKUP)).to_contain_text("Invited")

        # The row stays as it is while its menu is open.
        await press(page, f"Actions for {MARKUP}")
        theirs = await page.context.browser.new_page()
        await theirs.goto(link)
        await expect(theirs.get_by_label("Email")).to_have_value(email)
        await theirs.get_by_label("Password").fill(PASSWORD)
        await theirs.get_by_label("Type it again").fill(PASSWORD)
        await press(theirs, "Continue")
        await expect(sections(theirs)).to_have_text(["API keys", "Usage", "Personas", "Your security"])
        await expect(theirs.get_by_text("No keys yet")).to_be_visible()
        assert theirs.url.endswith("#/keys")

        await page.get_by_role("menuitem", name="New sign-in link").click()
        await expect(page.get_by_role("dialog")).to_contain_text("a new link would reset it")
        await press(page, "Cancel")
        await expect(page.get_by_role("row").filter(has_text=MARKUP)).to_contain_text("Can sign in")

        await choose(page, f"Actions for {MARKUP}", "Edit")
        await page.get_by_label("Role").select_option("member")
        await press(page, "Save changes")
        await expect(page.get_by_text("Member saved")).to_be_visible()
        await sections(theirs).get_by_text("Usage").click()
        await expect(theirs.get_by_text("Page not found")).to_be_visible()
        await expect(sections(theirs)).to_have_text(["API keys", "Personas", "Your security"])
        await go_to(theirs, "API keys")
        await press(theirs, "Create your first key")
        await expect(theirs.get_by_label("Role").locator("option")).to_have_text(["Member"])
        await theirs.get_by_label("Name", exact=True).fill("their own")
        await theirs.keyboard.press("Enter")
        await press(theirs, "Done")
        await expect(theirs.locator("tbody a")).to_have_text(["their own"])

        await choose(page, f"Actions for {MARKUP}", "Deactivate")
        await press(page, "Deactivate")
        await expect(page.get_by_role("row").filter(has_text=MARKUP)).to_contain_text("Deactivated")
        await theirs.locator("tbody a").click()
        await expect(theirs.get_by_text("Your session has ended")).to_be_visible()


async def test_the_keys_that_a_change_to_a_member_touches_are_named_first(open_page, server, admin, person):
    member = await admin.new_member(name="Integrations", role="admin", email=new_email())
    deploys = await admin.new_key(name=MARKUP, ownerId=member, role="admin", scopes=["members:read", "chat"])
    await admin.call("apiKeys.rotate", id=(await admin.new_key(name="Rotating", ownerId=member)).id)
    await admin.call("apiKeys.update", id=(await admin.new_key(ownerId=member)).id, enabled=False)
    await admin.call("apiKeys.revoke", id=(await admin.new_key(name="Revoked", ownerId=member)).id)
    await admin.new_key(name="Someone else's", ownerId=person.id)
    await deploys.outcome()
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await go_to(page, "Members")
        asked = page.get_by_role("dialog")
        await choose(page, "Actions for Integrations", "Edit")
        await asked.get_by_label("Role").select_option("partner")
        await expect(asked.get_by_role("listitem")).to_contain_text([MARKUP])
        await expect(asked.get_by_role("listitem")).to_contain_text("Loses members:read")
        await assert_accessible(page)
        await asked.get_by_label("Role").select_option("admin")
        await expect(asked.get_by_role("listitem")).to_have_count(0)
        await press(asked, "Cancel")

        for item in ("Deactivate", "Remove", "Make anonymous"):
            await page.keyboard.press("Escape")
            await choose(page, "Actions for Integrations", item)
            await expect(asked).to_contain_text("2 keys will stop working")
            await expect(asked.locator("li .strong")).to_have_text([MARKUP, "Rotating"])
        await assert_accessible(page)
        assert await deploys.outcome() == "OK"
        await press(asked, "Make anonymous")
        await expect(page.get_by_role("row").filter(has_text="Integrations")).to_contain_text("Anonymous")
        assert await deploys.outcome() == "AUTH_ANONYMOUS_MEMBER"
        await choose(page, "Actions for Integrations", "Remove")
        await expect(asked).to_contain_text("none will stop")


async def test_a_reset_link_says_what_it_is_on_both_sides(open_page, server, admin, person):
    forgetful = await join(admin, "member")
    await admin.call("members.update", id=forgetful.id, name="Forgetful")
    await turn_on(forgetful)
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await go_to(page, "Members")
        await expect(page.get_by_role("row").filter(has_text="Forgetful").locator(".badge")).to_have_text(
            ["Can sign in", "On"]
        )
        await assert_accessible(page)
        await choose(page, "Actions for Forgetful", "Reset password")
        await expect(page.get_by_role("dialog")).to_contain_text("they will need a new link from each")
        await expect(page.get_by_role("dialog")).to_contain_text("gets around two-factor authentication")
        await assert_accessible(page)
        await press(page, "Create reset link")
        link = await copied(page, "reset link")
        await press(page, "Done")

        await page.goto(link)
        await expect(page.get_by_role("heading", level=1)).to_have_text("Reset your password")
        await expect(page.get_by_role("main")).to_contain_text("ask each for a new link")
        await assert_accessible(page)

        async def reset_to(password):
            await page.get_by_label("New password").fill(password)
            await page.get_by_label("Type it again").fill(password)
            await press(page, "Reset password")

        await reset_to(PASSWORD)
        await expect(page.get_by_text("Go back and choose a different password")).to_be_visible()
        await press(page, "Back")
        await reset_to("a much better password")
        await expect(page.get_by_text("No keys yet")).to_be_visible()
    assert await forgetful.login_outcome("a much better password") == "OK"


async def test_settings_are_saved_in_the_organization_that_the_tab_shows(
    open_page, server, admin, stranger, person
):
    await join(stranger, email=person.email)
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        picker = page.get_by_role("combobox", name="Organization")
        await expect(picker).to_have_value(stranger.org)
        stale = await page.context.new_page()
        await stale.goto("/dashboard#/settings")
        await stale.get_by_label("Key prefix").fill("wrong")

        await picker.select_option(admin.org)
        await expect(page.get_by_text(admin.key[:23])).to_be_visible()
        await press(stale, "Save changes")
        await expect(stale.get_by_text("Another tab switched organization, so this one has")).to_be_visible()

        await go_to(page, "Settings")
        await page.get_by_label("Name", exact=True).fill(MARKUP)
        await page.get_by_label("Keys may manage keys").uncheck()
        await press(page, "Save changes")
        await expect(picker.locator("option:checked")).to_have_text(MARKUP)
    saved = [await each.call("organization.get") for each in (admin, stranger)]
    assert [(each["keyPrefix"], each["keysMayManageKeys"]) for each in saved] == [
        ("trk", False),
        ("trk", True),
    ]


async def test_a_keyboard_is_enough_and_every_page_fits_a_phone(open_page, server, admin, person):
    long_name = "W" * 200
    await admin.call("organization.update", name=long_name)
    await admin.call("members.update", id=person.id, name=long_name)
    key, persona = await admin.new_key(name=long_name), await admin.new_persona(name=long_name)
    await admin.call("apiKeys.rotate", id=key.id)
    await key.outcome()
    async with open_page(server.url, viewport={"width": 360, "height": 700}, color_scheme="dark") as page:
        await sign_in(page, person.email)
        await expect(page.locator("tbody tr")).to_have_count(2)
        # Create, search, seven filters, the key's box, name and menu; then the menu's last item.
        for name in [*["Tab"] * 12, "Enter", "ArrowUp", "Enter"]:
            await page.keyboard.press(name)
        await expect(dialog(page, "Revoke this key?").get_by_role("button", name="Cancel")).to_be_focused()
        await page.keyboard.press("Escape")
        await expect(page.get_by_role("button", name=f"Actions for {long_name}")).to_be_focused()

        paths = ["usage", "personas", "audit", "members", "settings", "security", "keys"]
        for path in [*paths, f"keys/{key.id}", f"personas/{persona}"]:
            await page.goto(f"/dashboard#/{path}")
            await expect(sections(page).and_(page.locator("[aria-current]"))).to_have_attribute(
                "href", f"#/{path.partition('/')[0]}"
            )
            await expect(page.locator(".loaded[aria-busy]")).to_have_count(0)
            await expect(page.locator(".state.failed")).to_have_count(0)
            assert await page.evaluate("document.documentElement.scrollWidth") == 360, path


async def test_the_first_page_does_not_wait_for_every_members_name(open_page, server, admin, person):
    await admin.new_key(name="Till", ownerId=await admin.new_member(name="Sam", email="sam@example.com"))
    others = [
        MemberRecord(id=new_id("mem"), organization_id=admin.org, name="Other", role="member")
        for _ in range(1000)
    ]
    await server.runtime.database[MEMBERS].insert_many(each.to_document() for each in others)
    await admin.new_member(name="Sam")
    is_drawn = asyncio.Event()

    async def hold_later_pages(route):
        if route.request.post_data_json["params"].get("cursor"):
            await is_drawn.wait()
        await route.fallback()

    async with open_page(server.url) as page:
        await page.route("**/rpc?*", hold_later_pages)
        await sign_in(page, person.email)
        await expect(page.get_by_role("row", name="Till")).to_contain_text("Sam")
        is_drawn.set()
        await expect(page.get_by_role("row", name="Till")).to_contain_text("Sam (sam@example.com)")
