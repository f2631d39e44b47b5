import pytest
from aiohttp import web
from playwright.async_api import expect

from tests.support.pages import by_name, dialog, go_to, let_step_up_expire, press, sign_in
from tests.support.people import new_email, portal_link, token_of, visitor


@pytest.fixture
async def site(aiohttp_server, operator, admin):
    """The operator's own site. It is at 127.0.0.1 and the dashboard at localhost, which is another site."""

    async def account(_):
        return web.Response(text='<a href="/api-keys">Manage keys</a>', content_type="text/html")

    async def api_keys(_):
        link = await portal_link(operator, admin, "customer@example.com", role="admin", returnUrl=home)
        raise web.HTTPFound(by_name(link))

    app = web.Application()
    app.add_routes([web.get("/", account), web.get("/api-keys", api_keys)])
    home = str((await aiohttp_server(app)).make_url("/"))
    return home


def heading(page):
    return page.get_by_role("heading", level=1)


async def create_key(page, name):
    await press(page, "Create key")
    await page.get_by_label("Name", exact=True).fill(name)
    await page.keyboard.press("Enter")


async def test_a_customer_comes_from_the_operators_site_and_is_sent_back_there(
    open_page, server, admin, site
):
    async with open_page(by_name(server.url)) as page:
        way_back = page.get_by_role("link", name="Back to 127.0.0.1")
        await page.goto(site)
        await page.get_by_text("Manage keys").click()
        await expect(heading(page)).to_have_text("API keys")
        assert page.url.endswith("/dashboard/#/keys")
        await expect(page.get_by_role("navigation").get_by_role("link")).to_have_text(
            ["API keys", "Usage", "Personas", "Webhooks", "Audit log", "Members", "Policies", "Settings"]
        )
        await create_key(page, "first")
        await press(page, "Done")

        (member,) = (await admin.call("members.list"))["items"]
        await let_step_up_expire(server, visitor(admin).but(id=member["id"]))
        await create_key(page, "second")
        await expect(dialog(page, "Confirm that it is you")).to_contain_text("it was not made")
        await expect(page.locator("[type=password]")).to_have_count(0)
        await way_back.click()
        await page.get_by_text("Manage keys").click()
        await create_key(page, "second")
        await press(page, "Done")
        await expect(page.locator("tbody a")).to_have_text(["second", "first", "Admin key"])
        await go_to(page, "Audit log")
        await expect(page.get_by_role("row").filter(has_text="Signed in by portal link")).to_have_count(2)
        issued = page.get_by_role("row").filter(has_text="Portal link issued").first
        await expect(issued).to_contain_text("Operator key")

        await server.runtime.database["sessions"].delete_many({"member_id": member["id"]})
        await page.get_by_role("link", name="Members").click()
        await expect(way_back).to_have_attribute("href", site)
        await page.reload()
        await expect(page.get_by_text("Your session has ended")).to_be_visible()
        await expect(way_back).to_have_attribute("href", site)
        await press(page, "Sign in with a password")
        await expect(heading(page)).to_have_text("Sign in")


async def test_a_link_asks_before_it_replaces_a_session_and_without_a_return_url_says_what_to_do(
    open_page, server, operator, stranger, person
):
    advice = "Open the dashboard again from the site that sent you here"
    link = await portal_link(operator, stranger, new_email())
    async with open_page(server.url) as page:
        requested = []
        page.on("request", lambda request: requested.append(request.url.partition("#")[0]))
        await sign_in(page, person.email)
        await page.goto(link)
        await page.get_by_role("link", name="Keep my session").click()
        await expect(page.locator(".organization")).to_have_text("Test organization")
        await page.goto(link)
        await press(page, "Use the link")
        await expect(page.locator(".organization")).to_have_text("Another organization")

        (member,) = (await stranger.call("members.list"))["items"]
        await let_step_up_expire(server, person.but(id=member["id"]))
        await create_key(page, "late")
        prompt = dialog(page, "Confirm that it is you")
        await expect(prompt).to_contain_text(advice)
        await expect(prompt.get_by_role("link")).to_have_count(0)
        await press(prompt, "Not now")
        await expect(page.get_by_label("Name", exact=True)).to_have_value("late")

        await page.goto(link)
        await expect(page.get_by_text("This link no longer works")).to_be_visible()
        assert token_of(link) not in f"{page.url}{requested}"
        await page.get_by_role("link", name="Go to the dashboard").click()
        await press(page, "Sign out")
        await expect(page.get_by_text(advice)).to_be_visible()
