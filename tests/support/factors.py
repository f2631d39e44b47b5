"""Second factors for a test's people."""

import time

import pyotp

from tests.support.people import PASSWORD

_AUTHENTICATOR = {
    "protocol": "ctap2",
    "transport": "internal",
    "hasResidentKey": True,
    "hasUserVerification": True,
    "isUserVerified": True,
}


async def add_app(person):
    """Enrols an authenticator app with the present step's code. `next_code` is then the first unused one."""
    app = pyotp.parse_uri((await person.call("session.beginTotp"))["uri"])
    await person.call("session.addTotp", code=app.at(time.time()))
    return app


def next_code(app):
    return app.at(time.time() + 30)


def wrong_code(app):
    near = {app.at(time.time() + seconds) for seconds in (-60, -30, 0, 30, 60)}
    return next(code for digit in "012345" if (code := digit * 6) not in near)


async def turn_on(person):
    """Returns the authenticator app and the recovery codes."""
    app = await add_app(person)
    return app, (await person.call("session.enableSecondFactor"))["recoveryCodes"]


async def log_in(browser, password=PASSWORD, headers=None, **factor):
    """The outcome of signing in with this second factor."""
    return await browser.outcome(
        "session.login", headers=headers, email=browser.email, password=password, secondFactor=factor
    )


async def add_virtual_authenticator(page):
    devtools = await page.context.new_cdp_session(page)
    await devtools.send("WebAuthn.enable")
    await devtools.send("WebAuthn.addVirtualAuthenticator", {"options": _AUTHENTICATOR})
