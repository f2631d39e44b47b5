"""Helpers for driving the dashboard in Chromium."""

import contextlib
import functools
import re
from datetime import timedelta

import pytest
from playwright.async_api import expect

from server.store.ids import now
from tests.support.people import PASSWORD, new_address

MARKUP = "<img src=x onerror=alert(1)>"
LONG_TITLE = """</title>"'><i>$facts &amp; Café """.ljust(60, "W")

expect.set_options(timeout=30_000)


def app_file(folder, source="", **fields):
    """The path of a new file for `--procedures`, which has an App with these fields."""
    path = folder / "app.py"
    path.write_text(f"from tenantrpc import App, Context, Router\napp = App(**{fields!a})\n{source}")
    return str(path)


def by_name(url):
    """Passkeys work at a host name only."""
    return url.replace("127.0.0.1", "localhost")


@pytest.fixture
def open_page(chromium):
    """`async with open_page(url, **options)` gives a page in a new browser context."""
    return functools.partial(_open_page, chromium)


@contextlib.asynccontextmanager
async def _open_page(browser, url, **options):
    """Fails on a script error, an alert, a breach of the page's policy, or a request to another host."""
    faults = []

    def check_request(request):
        if not re.match(r"(blob:)?http://(localhost|127\.0\.0\.1):|data:", request.url):
            faults.append(request.url)

    def check_console(message):
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            faults.append(message.text)

    async with await browser.new_context(
        base_url=url,
        locale="en-US",
        reduced_motion="reduce",
        permissions=["clipboard-read", "clipboard-write"],
        extra_http_headers={"X-Forwarded-For": new_address()},
        **options,
    ) as context:
        page = await context.new_page()
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("console", check_console)
        page.on("request", check_request)
        yield page
    assert faults == []


async def intercept_calls(page, handler):
    """A page's first route takes effect after `route` returns, and a key press can overtake it."""
    await page.route("**/rpc?*", handler)
    await page.route("**/intercepted", lambda route: route.fulfill(status=204))
    while await page.evaluate("fetch('/intercepted').then((reply) => reply.status)") != 204:
        pass


def dialog(page, title):
    return page.get_by_role("dialog", name=title)


async def press(within, label):
    await within.get_by_role("button", name=label, exact=True).click()


async def choose(page, menu, item):
    await press(page, menu)
    await page.get_by_role("menuitem", name=item).click()


async def go_to(page, section):
    await page.get_by_role("navigation").get_by_role("link", name=section).click()
    await expect(page.get_by_role("heading", level=1)).to_have_text(section)


async def sign_in(page, email, password=PASSWORD, landing="API keys"):
    await page.goto("/dashboard")
    await page.get_by_label("Email").fill(email)
    await page.get_by_label("Password").fill(password)
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("heading", level=1)).to_have_text(landing)


async def copied(page, label):
    await press(page, f"Copy {label}")
    await expect(page.get_by_role("button", name=f"Copied {label}")).to_have_text("Copied")
    return await page.evaluate("navigator.clipboard.readText()")


async def let_step_up_expire(server, person):
    """The browser's clock cannot move with the server's, so the last step-up is made older instead."""
    await server.runtime.database["sessions"].update_many(
        {"member_id": person.id}, {"$set": {"proved_at": now() - timedelta(minutes=6)}}
    )


async def end_browser_sessions(person):
    """Ends each of the person's sessions but the one that `person` itself uses."""
    for each in await person.call("session.list"):
        if not each["current"]:
            await person.call("session.end", id=each["id"])


async def stored_text(page):
    """Everything that the browser keeps for the page, with its address."""
    return await page.evaluate("JSON.stringify([sessionStorage, localStorage, history.state, location.href])")
