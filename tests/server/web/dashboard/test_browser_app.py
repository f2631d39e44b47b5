"""The dashboard of an app: its name, its scopes, and the built-ins that it leaves out."""

import itertools
import re

import pytest
from playwright.async_api import expect
from yarl import URL

from server.services.operator import access
from tests.support import shop
from tests.support.pages import LONG_TITLE, app_file, choose, copied, dialog, go_to, press, sign_in
from tests.support.people import BEHIND_PROXY, PASSWORD, join, new_email, portal_link, visitor

PAGES = {
    "apiKeys": "API keys",
    "usage": "Usage",
    "persona": "Personas",
    "audit": "Audit log",
    "members": "Members",
    "organization": "Settings",
}
# Words that must be nowhere to see once their namespace is left out.
WORDS = {"persona": "persona", "chat": "chat", "sources": "source", "usage": "usage", "audit": "audit"}
OPTIONAL = [*PAGES, "chat", "sources"]
# Each namespace is in its own three of five apps. With the empty app, every pair is then seen all four ways.
MIXES = [
    [name for name, apps in zip(OPTIONAL, itertools.combinations(range(5), 3), strict=False) if app in apps]
    for app in range(5)
]
TAKING_WHAT_IS_FREE = """
async def ours(ctx: Context) -> str:
    return "ours"

for namespace in {free}:
    globals()[namespace] = Router(namespace)
    for name in ("get", "list", "me", "login", "allowance"):
        globals()[namespace].query(name, scope=None)(ours)
"""


@pytest.fixture
async def server(serve):
    return await serve(procedures=shop.__file__, **BEHIND_PROXY)


def box(page, scope):
    return page.get_by_role("checkbox", name=scope)


async def settled_text(page):
    await expect(page.locator("[aria-busy=true]:not(button)")).to_have_count(0)
    await expect(page.locator(".failed")).to_have_count(0)
    # Unlike the visible text, this has what is folded away, and each list's choices.
    return await page.locator("body").text_content()


async def test_a_member_makes_a_key_for_the_product_and_an_admin_widens_it(open_page, server, admin, person):
    member = await join(admin, role="member")
    async with open_page(server.url) as page:
        await sign_in(page, member.email)
        await expect(page).to_have_title("API keys · Corner Shop")
        await press(page, "Create key")
        await expect(page.locator(".scope-grid label")).to_have_text(
            [
                "orders:readRead <b>orders</b>",
                re.compile("^keys:readSee keys"),
                re.compile("^keys:writeCreate"),
            ]
        )
        await page.get_by_label("Name", exact=True).fill("Till")
        await press(dialog(page, "Create a key"), "Create key")
        key = admin.but(key=await copied(page, "secret key"))
        assert (await key.call("auth.whoami"))["scopes"] == ["orders:read"]
        assert not (await key.call("orders.caller"))["writes"]
        await press(page, "Done")
        await press(page, "Sign out")
        await expect(page).to_have_title("Sign in · Corner Shop")

        await sign_in(page, person.email)
        await choose(page, "Actions for Till", "Edit…")
        await box(page, "orders:write Place and cancel orders").check()
        await expect(page.get_by_label("Scopes of your own")).to_have_count(0)
        await press(page, "Save changes")
        await expect(page.get_by_text("Key saved")).to_be_visible()
        assert (await key.call("orders.caller"))["writes"]


async def test_an_edit_keeps_scopes_from_before_the_app_and_says_what_the_plan_lacks(open_page, serve):
    earlier = await serve()
    tenant = await (await earlier.new_operator()).tenant_on(scopes=["orders:read"])
    old = await tenant.new_key(name="Old", scopes=["chat", "stock:read"])
    await earlier.stop()
    server = await serve(procedures=shop.__file__, **BEHIND_PROXY)
    tenant = tenant.but(url=server.url)
    async with open_page(server.url) as page:
        await sign_in(page, (await join(tenant)).email)
        await choose(page, "Actions for Old", "Edit…")
        await box(page, "chat No longer offered").uncheck()
        await box(page, "orders:write Place and cancel orders · Not in your plan").check()
        await press(page, "Save changes")
        await expect(page.get_by_text("Key saved")).to_be_visible()
    assert (await tenant.call("apiKeys.get", id=old.id))["scopes"] == ["orders:write", "stock:read"]


@pytest.mark.parametrize("kept", [[], *MIXES], ids="+".join)
async def test_what_is_left_out_is_neither_shown_nor_called(open_page, serve, tmp_path, kept):
    free = TAKING_WHAT_IS_FREE.format(free=[name for name in (*OPTIONAL, "session") if name not in kept])
    server = await serve(procedures=app_file(tmp_path, free, title="Mix", builtins=kept), **BEHIND_PROXY)
    admin, operator = await server.new_organization(), await server.new_operator()
    await operator.call("orgs.update", id=admin.org, limits={"maxKeys": 9, "monthlyMessageLimit": 9})
    link = await access.issue_setup_link(server.runtime.database, admin.org, server.url)
    person = await visitor(admin).accept(link.url, name="First admin", email=new_email())
    if "persona" in kept:
        await admin.new_persona(name="Guide")
    if "apiKeys" in kept:
        owner = await visitor(admin).follow(await portal_link(operator, admin))
        await admin.new_key(name="Till", scopes=[], ownerId=owner.id)
    labels = [label for name, label in PAGES.items() if name in kept] + ["Your security"]
    if "organization" in kept:
        labels.insert(labels.index("Settings"), "Policies")
    labels.insert(len({"apiKeys", "usage"} & {*kept}), "Plan")

    calls, seen = set(), []
    async with open_page(server.url) as page:
        page.on("request", lambda sent: sent.method == "POST" and calls.add(sent.post_data_json["method"]))

        async def look_into(title):
            await expect(dialog(page, title)).to_be_visible()
            seen.append(await settled_text(page))
            await page.keyboard.press("Escape")

        await sign_in(page, person.email, landing=labels[0])
        await expect(page.get_by_role("navigation").get_by_role("link")).to_have_text(labels)
        for label in labels:
            await go_to(page, label)
            seen.append(await settled_text(page))
            if label == "API keys":
                await press(page, "Create key")
                await look_into("Create a key")
            if label == "Members":
                await press(page, "Add member")
                await look_into("Add a member")
            if label == "Settings":
                await press(page, "Save changes")
                await expect(page.get_by_text("Settings saved")).to_be_visible()
                await expect(page.locator("main")).to_be_focused()
            if name := {"API keys": "Till", "Personas": "Guide"}.get(label):
                await page.get_by_role("link", name=name).click()
                await expect(page.get_by_role("heading", level=1)).to_contain_text(name)
                seen.append(await settled_text(page))

    text = " ".join(seen).lower()
    assert [word for name, word in WORDS.items() if name not in kept and word in text] == []
    assert "tenantrpc" not in text and not re.search("undefined|false", text)
    foreign = {name for name in calls if name.partition(".")[0] not in (*kept, "session")}
    assert foreign <= {"organization.allowance"}


async def test_with_no_built_ins_every_way_in_lands_somewhere_under_a_title_that_stays_text(
    open_page, serve, tmp_path, http
):
    server = await serve(procedures=app_file(tmp_path, title=LONG_TITLE, version="2.0.1", builtins=[]))
    admin, operator = await server.new_organization(), await server.new_operator()
    link = await access.issue_setup_link(server.runtime.database, admin.org, server.url)
    async with http.get(f"{server.url}/dashboard") as response:
        assert "tenantrpc" not in await response.text()

    async with open_page(server.url, viewport={"width": 390, "height": 740}) as page:

        async def expect_page(title):
            await expect(page).to_have_title(f"{title} · {LONG_TITLE}")
            await expect(page.locator(".brand")).to_have_text(f"{LONG_TITLE} 2.0.1", use_inner_text=True)
            assert await page.evaluate("document.documentElement.scrollWidth") == 390

        await page.goto(link.url)
        await expect_page("Welcome")
        await page.get_by_label("Your name").fill("First admin")
        await page.get_by_label("Email").fill(new_email())
        await page.get_by_label("Password").fill(PASSWORD)
        await page.get_by_label("Type it again").fill(PASSWORD)
        await press(page, "Continue")
        await expect_page("Your security")
        await press(page, "Sign out")
        await expect_page("Sign in")
        assert "tenantrpc" not in await page.content()

        await page.goto(await portal_link(operator, admin, returnUrl="https://example.com/account"))
        await expect_page("Signed in")
        await expect(page.get_by_role("link", name="Back to example.com")).to_be_visible()


async def test_an_authenticator_and_a_passkey_get_the_apps_name(serve, tmp_path):
    title = "Shop: tea & 100% café"
    server = await serve(
        procedures=app_file(tmp_path, title=title), public_url="http://localhost", **BEHIND_PROXY
    )
    person = await join(await server.new_organization())
    uri = URL((await person.call("session.beginTotp"))["uri"])
    assert (uri.name, uri.query["issuer"]) == (f"Shop tea & 100% café:{person.email}", "Shop tea & 100% café")
    assert (await person.call("session.beginPasskey"))["options"]["rp"]["name"] == title
