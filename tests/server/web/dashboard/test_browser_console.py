"""The operator's console, in Chromium."""

import re

import pytest
from playwright.async_api import expect

from server.services.operator.console import issue_link
from tests.support.accessibility import assert_accessible
from tests.support.pages import MARKUP, app_file, choose, dialog, go_to, press, sign_in
from tests.support.people import BEHIND_PROXY, join
from tests.support.waiting import eventually

APP = """
from aiohttp import web
from tenantrpc import ApiError, JobStatus, System

work = Router("work")

@work.job("import", attempts=1)
async def import_rows(ctx: Context) -> None:
    if await ctx.next_number("attempts") == 1:
        raise ApiError("NOT_FOUND", "The carrier has no such file.")

@work.mutation("start", scope="work", cost=7)
async def start(ctx: Context) -> JobStatus:
    return await ctx.enqueue(import_rows)

@work.route("GET", "/page", public=True)
async def page(system: System, request: web.Request) -> web.Response:
    return web.Response(text="<p>An app's page", content_type="text/html")
"""


@pytest.fixture
async def server(serve, cleared_mongo_url, tmp_path):
    procedures = app_file(tmp_path, APP)
    return await serve(mongo_url=cleared_mongo_url, procedures=procedures, **BEHIND_PROXY)


async def enter(page, server, key):
    link, _ = await issue_link(server.runtime.database, key.id, server.url)
    await page.goto(link)
    await expect(page.get_by_text("Operator console")).to_be_visible()
    await expect(page.get_by_role("button", name="Sign out")).to_be_visible()
    return link


def row(page, text):
    return page.get_by_role("row").filter(has_text=text)


async def open_tab(page, name):
    await page.get_by_role("navigation", name="Organization").get_by_role("link", name=name).click()


async def test_staff_look_after_a_customer(open_page, server, operator):
    await operator.call("plans.set", id="free", limits={"quota": {"max": 10, "period": "month"}})
    await operator.new_tenant(name="Globex")
    acme = await operator.new_tenant(name=f"Acme {MARKUP}", externalId="customer-7", plan="free")
    job = (await acme.call("work.start"))["id"]
    assert await acme.outcome("work.start") == "QUOTA_EXCEEDED"
    await acme.new_key()

    async def job_is(state):
        return (await operator.call("jobs.list", state=state))["items"]

    await eventually(lambda: job_is("failed"))
    async with open_page(server.url) as page:
        called = set()
        page.on("request", lambda request: request.method == "POST" and called.add(request.url))
        await enter(page, server, operator)

        await go_to(page, "Plans")
        await press(page, "New plan")
        form = dialog(page, "New plan")
        await form.get_by_label("Id", exact=True).fill("free")
        await form.get_by_label("Quota", exact=True).fill("8")
        await form.get_by_label("Past the quota").select_option("bill")
        await form.get_by_label("Storage, in MB").fill("1.5")
        await press(form, "Save plan")
        await expect(form).to_contain_text("A plan has this id already")
        await assert_accessible(page)
        await form.get_by_label("Id", exact=True).fill("pro")
        await press(form, "Save plan")
        await expect(row(page, "pro")).to_contain_text("8 a month. Then calls are billed as overage")
        await choose(page, "Actions for pro", "Edit")
        await page.get_by_label("Keys", exact=True).fill("4")
        # Someone else changes the plan while the form is open.
        _, pro = await operator.call("plans.list")
        await operator.call(
            "plans.set", id="pro", limits=pro["limits"] | {"maxMembers": 3}, metadata={"a": 1}
        )
        await press(page, "Save plan")
        await expect(row(page, "pro")).to_contain_text("Storage: 1.5 MBKeys: 4Members: 3")
        assert (await operator.call("plans.list"))[1]["metadata"] == {"a": 1}
        await assert_accessible(page)

        await go_to(page, "Organizations")
        await page.get_by_label("Search organizations").fill("CUSTOMER-7")
        await expect(page.locator("tbody tr")).to_have_count(1)
        await assert_accessible(page)
        await page.get_by_role("link", name="Acme").click()
        await expect(page.get_by_role("heading", level=1)).to_have_text(f"Acme {MARKUP}")
        await press(page, "Change plan")
        await page.get_by_label("Plan", exact=True).select_option("pro")
        await press(dialog(page, "Change the plan"), "Change plan")
        await expect(page.get_by_text("8 a month")).to_be_visible()
        await acme.call("work.start")
        await assert_accessible(page)

        await open_tab(page, "Statements")
        await expect(page.locator("td.amount")).to_have_text(["7", "0", "0", "7", "1", "6", "0", "7"])
        await open_tab(page, "Usage and errors")
        await expect(page.locator(".stat", has_text="Units billed")).to_contain_text("14")
        await expect(page.locator(".rankings")).to_contain_text("QUOTA_EXCEEDED1")
        await assert_accessible(page)

        await open_tab(page, "Credits")
        await press(page, "Grant credits")
        await page.get_by_label("Credits", exact=True).fill("50")

        async def lose_reply(route):
            await route.fetch()
            await route.abort()

        await page.route("**/operator/rpc?*", lose_reply, times=1)
        await press(dialog(page, "Grant credits"), "Grant credits")
        await expect(dialog(page, "Grant credits")).to_contain_text("safe to try again")
        await press(dialog(page, "Grant credits"), "Grant credits")
        await expect(page.get_by_text("The balance is 50 credits")).to_be_visible()
        await choose(page, "More actions", "Take back credits")
        await page.get_by_label("Credits", exact=True).fill("20")
        await press(page, "Take back credits")
        await expect(page.locator("td.lead")).to_have_text(["20 taken back", "50 granted"])

        await choose(page, "More actions", "Suspend")
        await press(page, "Suspend")
        await expect(page.locator(".notice")).to_contain_text("This organization is suspended")
        assert await acme.outcome() == "ORG_SUSPENDED"
        await open_tab(page, "Audit log")
        await expect(row(page, "Organization suspended")).to_contain_text("Test operator")
        await assert_accessible(page)
        await press(page, "Credits taken back")
        await expect(dialog(page, "Credits taken back").locator("td.text")).to_have_text(["50", "30"])
        await press(page, "Close")
        await choose(page, "More actions", "Resume")
        await expect(page.locator(".notice")).to_have_count(0)

        await page.get_by_role("navigation", name="Sections").get_by_role("link", name="Jobs").click()
        await expect(row(page, job)).to_contain_text("The carrier has no such file.")
        await assert_accessible(page)
        await press(page, f"Retry {job}")
        await expect(page.get_by_text("No failed jobs")).to_be_visible()

        async def is_measured():
            sizes = [each["storedBytes"] for each in await operator.call("orgs.largest")]
            return sizes[0] > sizes[1] > 0 and len(await job_is("succeeded")) == 2

        await eventually(is_measured)
        await go_to(page, "Top tenants")
        await press(page, "24 hours")
        await press(page, "Units")
        await expect(page.locator("td.lead")).to_have_text(
            [re.compile(name) for name in ("Acme", "Acme", "Globex")]
        )
        await expect(page.locator("[data-label=Units]")).to_have_text("14")
        await assert_accessible(page)
        assert called == {f"{server.url}/operator/rpc?status=200"}


async def test_only_a_session_gets_in_and_sees_only_what_it_may_do(open_page, server, admin, http):
    async with http.get(f"{server.url}/operator/") as response:
        assert response.status == 404, "There is no operator key yet."
    reader = await server.new_operator(scopes=["*:read"])
    cashier = await server.new_operator(scopes=["orgs:read", "credits:write"])
    person = await join(admin)
    async with open_page(server.url, viewport={"width": 390, "height": 800}) as page:
        await sign_in(page, person.email)
        await page.goto("/operator/")
        await expect(page.get_by_text("Staff sign in with a one-time link")).to_be_visible()
        await assert_accessible(page)

        link = await enter(page, server, reader)
        assert "link" not in page.url
        await page.goto(f"/operator/#/organizations/{admin.org}")
        await expect(page.locator(".tabs a")).to_have_count(6)
        await expect(page.locator(".page-header button")).to_have_count(0)
        assert await page.evaluate("document.documentElement.scrollWidth") == 390
        await go_to(page, "Plans")
        await expect(page.locator("main button")).to_have_count(0)

        await page.goto("/page")
        assert (
            await page.evaluate("() => { try { localStorage } catch (error) { return error.name } }")
            == "SecurityError"
        )
        # The browser has an admin's cookie and a session, and neither is of use without the token.
        listing = {"jsonrpc": "2.0", "id": 1, "method": "orgs.list"}
        assert (await page.request.post("/operator/rpc", data=listing)).status == 401

        await page.goto(link[:-5])
        await expect(page.locator(".notice")).to_contain_text("was not copied whole")
        await page.goto("/page")
        await page.goto(link)
        await expect(page.locator(".notice")).to_contain_text("was used already")
        await enter(page, server, cashier)
        await expect(page.get_by_role("navigation").get_by_role("link")).to_have_text(
            ["Organizations", "Top tenants"]
        )
        await page.get_by_role("link", name="Test organization").click()
        await expect(page.locator(".tabs a")).to_have_text(["Overview", "Credits"])
        await expect(page.locator(".page-header button")).to_have_text(
            ["Grant credits", "", "Take back credits…"]
        )
        await page.goto("/operator/#/jobs")
        await expect(page.get_by_text("Page not found")).to_be_visible()

        token = await page.evaluate("localStorage.getItem('tenantrpc.console')")
        await press(page, "Sign out")
        await expect(page.get_by_text("You are signed out")).to_be_visible()
        assert await cashier.but(key=token).outcome("orgs.list") == "AUTH_INVALID_KEY"
