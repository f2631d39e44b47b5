import pytest
from hypothesis import given
from hypothesis import strategies as st

from server.auth.browser import origin_of, public_origin
from server.settings import SetupError
from tests.support.api import rpc
from tests.support.node import run_node
from tests.support.people import BEHIND_PROXY, PASSWORD, join

BROWSER = "Mozilla/5.0 (X11; Linux x86_64)"


async def reason_of(response):
    body = await response.json()
    return body["error"]["data"]["reason"] if "error" in body else "OK"


async def cookie_attributes(person, headers=None):
    login = rpc("session.login", {"email": person.email, "password": PASSWORD})
    name, *attributes = (await person.post(login, headers=headers)).headers["Set-Cookie"].split("; ")
    return name.partition("=")[0], set(attributes)


async def test_the_cookie_is_secure_behind_tls_only(serve, person):
    always = {"HttpOnly", "SameSite=Strict", "Path=/", "Max-Age=604800"}
    secure = ("__Host-tenantrpc_session", always | {"Secure"})
    tls = {"X-Forwarded-Proto": "https"}
    assert await cookie_attributes(person) == ("tenantrpc_session", always)
    # A sibling subdomain could have planted a cookie that lacks the prefix.
    assert await person.outcome(headers=tls) == "AUTH_MISSING_KEY"
    assert await cookie_attributes(person, tls) == secure
    assert await person.outcome(headers=tls) == "OK"
    assert await cookie_attributes(person, {"Host": "example.com", "Origin": "https://example.com"}) == secure

    public = person.but(url=(await serve(public_url="https://api.example.com/", **BEHIND_PROXY)).url)
    assert await cookie_attributes(public, {"Origin": "https://api.example.com"}) == secure
    assert await public.outcome(headers={"Origin": public.url}) == "ORIGIN_NOT_ALLOWED"
    link = await public.call("members.invite", id=person.id)
    assert link["url"].startswith("https://api.example.com/dashboard/#/invite/")


@pytest.mark.parametrize("address", ["api.example.com", "ftp://example.com", "https://example.com/api"])
def test_a_bad_public_url_is_refused(address):
    with pytest.raises(SetupError, match="--public-url"):
        public_origin(address)


async def test_a_cookie_counts_only_from_the_servers_own_pages(person):
    own, other_port = person.url, "http://127.0.0.1:1"
    for headers, expected in [
        ({}, "OK"),
        ({"Origin": own, "Sec-Fetch-Site": "same-origin", "User-Agent": BROWSER}, "OK"),
        ({"Referer": f"{own}/dashboard/", "User-Agent": BROWSER}, "OK"),
        ({"Origin": other_port}, "ORIGIN_NOT_ALLOWED"),
        ({"Origin": "null"}, "ORIGIN_NOT_ALLOWED"),
        ({"Origin": "http://["}, "ORIGIN_NOT_ALLOWED"),
        ({"Referer": f"{other_port}/page"}, "ORIGIN_NOT_ALLOWED"),
        *[({"Sec-Fetch-Site": site}, "ORIGIN_NOT_ALLOWED") for site in ("cross-site", "same-site", "none")],
    ]:
        assert await person.outcome(headers=headers) == expected, headers
        assert await reason_of(await person.request("GET", "/trpc/auth.whoami", headers=headers)) == expected
    # What an <img> on a neighbouring port sends over plain HTTP.
    silent = await person.request("GET", "/trpc/auth.whoami", headers={"User-Agent": BROWSER})
    assert (silent.status, await reason_of(silent)) == (403, "ORIGIN_NOT_ALLOWED")


@pytest.mark.parametrize("path", ["/trpc/auth.whoami", "/trpc/session.logout"])
async def test_a_cookie_post_must_say_that_it_is_json(person, path):
    async def sent_as(kind):
        return await reason_of(await person.request("POST", path, data="{}", headers={"Content-Type": kind}))

    for kind in ("text/plain", "application/x-www-form-urlencoded", "text/plain; x=application/json"):
        assert await sent_as(kind) == "ORIGIN_NOT_ALLOWED"
    assert await sent_as("Application/JSON; charset=utf-8") == "OK"


async def test_a_key_wins_over_a_cookie_and_only_keys_are_verified(admin, stranger, person):
    with_cookie = {"Cookie": person.cookie, "Origin": "https://example.com"}
    assert (await stranger.call("auth.whoami", headers=with_cookie))["keyId"] == stranger.id
    assert await person.outcome(headers={"X-API-Key": "wrong"}) == "AUTH_INVALID_KEY"
    assert await person.outcome(headers={"X-Organization-ID": stranger.org}) == "ORG_MISMATCH"
    assert await reason_of(await person.request("GET", "/auth/verify")) == "AUTH_MISSING_KEY"
    assert await person.outcome("apiKeys.verify", key=admin.key) == "AUTH_MISSING_KEY"
    for text in ("", person.cookie[-64:]):
        assert not (await admin.call("apiKeys.verify", headers=with_cookie, key=text))["valid"]


async def test_other_cookies_are_ignored_and_a_made_up_one_is_refused(person):
    assert await person.but(cookie=f'a={{"b": [1, 2]}}; ; {person.cookie}; c').outcome() == "OK"
    assert await person.but(cookie="tenantrpc_session=é$ne").outcome() == "AUTH_SESSION_EXPIRED"


@given(st.sampled_from(["", "http://", "https://", "http://["]), st.text(max_size=30))
def test_any_text_is_an_origin_or_none(start, rest):
    origin = origin_of(start + rest)
    assert origin is None or origin.startswith(("http://", "https://"))


async def test_the_stock_client_works_with_the_cookie_alone(admin):
    person = await join(admin)
    assert await run_node("trpc-cookie.mjs", person.url, person.email, PASSWORD) == "passed\n"
