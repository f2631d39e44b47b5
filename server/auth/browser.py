"""A request with no key: its session cookie, and whether it comes from this server's own pages.

Its origin is judged by Sec-Fetch-Site, Origin and Referer. Signing in ignores the headers
X-Organization-ID and X-Member-ID, and `session.logout` accepts any member of the session's account.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from aiohttp import web
from yarl import URL

from schemas.errors import ApiError
from server.auth.account_records import SESSION_LIFE
from server.auth.addresses import Network, is_within
from server.settings import SetupError

_COOKIE = "tenantrpc_session"
# Browsers let no other host, not even a sibling subdomain, set a cookie with this prefix.
_TLS_COOKIE = f"__Host-{_COOKIE}"
_MEMBER = "X-Member-ID"


class BrowserRequest(NamedTuple):
    """What matters of a request that may come from a browser."""

    token: str | None
    origin: str
    """This server, as the browser knows it."""
    user_agent: str | None
    csrf_error: str | None
    """Why a cookie does not count in this request."""
    is_dashboard: bool = False
    """Whether the dashboard sent it.

    Its calls go to the built-in procedure, even if the app overrides that.
    """
    member_id: str | None = None
    """The member that the page was drawn for, if it says so. Another tab may have replaced the cookie."""

    def require_same_origin(self) -> None:
        if self.csrf_error:
            raise ApiError("ORIGIN_NOT_ALLOWED", self.csrf_error)

    def cookie(self, token: str | None) -> str:
        """The Set-Cookie value that stores `token`, or clears the cookie."""
        seconds = int(SESSION_LIFE.total_seconds()) if token else 0
        rest = f"{token or ''}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Strict"
        return f"{_TLS_COOKIE}={rest}; Secure" if self.origin.startswith("https:") else f"{_COOKIE}={rest}"


def mentions_session(cookie: str) -> bool:
    """Whether a cookie could be the session's. A browser sends the value of one with no name as a pair."""
    return _COOKIE in cookie


@lru_cache(maxsize=256)
def origin_of(address: str) -> str | None:
    try:
        url = URL(address)
        return str(url.origin()) if url.scheme in ("http", "https") and url.host else None
    except ValueError:
        return None


@lru_cache
def public_origin(public_url: str | None) -> str | None:
    if not public_url:
        return None
    origin = origin_of(public_url)
    if origin is None or URL(public_url).path != "/":
        raise SetupError("--public-url takes an address with no path, such as https://api.example.com.")
    return origin


def read_browser_request(
    request: web.BaseRequest, public_url: str | None, proxies: Sequence[Network]
) -> BrowserRequest:
    origin = public_origin(public_url) or _addressed_origin(request, proxies)
    # Not `request.cookies`: another application on this host may have set cookies that do not parse.
    pairs = (pair.partition("=") for line in request.headers.getall("Cookie", ()) for pair in line.split(";"))
    cookies = {name.strip(): value.strip() for name, _, value in pairs}
    token = cookies.get(_TLS_COOKIE) or (None if origin.startswith("https:") else cookies.get(_COOKIE))
    agent = request.headers.get("User-Agent", "")[:300].encode("ascii", "replace").decode()
    # An EventSource can send no header.
    member_id = request.headers.get(_MEMBER) or request.query.get(_MEMBER) or None
    is_dashboard = "X-Dashboard" in request.headers
    return BrowserRequest(
        token or None, origin, agent or None, _csrf_error(request, origin), is_dashboard, member_id
    )


def _addressed_origin(request: web.BaseRequest, proxies: Sequence[Network]) -> str:
    headers = request.headers
    scheme, host = "http", headers.get("Host", "")
    if is_within(request.remote, proxies):
        scheme = headers.get("X-Forwarded-Proto", scheme).partition(",")[0].strip()
        host = headers.get("X-Forwarded-Host", host).partition(",")[0].strip()
    # Behind a TLS proxy that the operator has not declared, the browser's word is the only sign of it.
    if headers.get("Origin") == f"https://{host}":
        scheme = "https"
    return origin_of(f"{scheme}://{host}") or "http://localhost"


def _csrf_error(request: web.BaseRequest, origin: str) -> str | None:
    headers = request.headers
    is_json = headers.get("Content-Type", "").partition(";")[0].strip().lower() == "application/json"
    site = headers.get("Sec-Fetch-Site")
    source = headers.get("Origin") or headers.get("Referer")
    if site not in (None, "same-origin") or (source and origin_of(source) != origin):
        return (
            f"A cookie works only from the pages of {origin}. Open the dashboard there, or use a key. "
            "If that address is wrong, the operator sets --public-url."
        )
    if request.method == "POST" and not is_json:
        return "A call with a cookie needs the header Content-Type: application/json. Add it."
    # Over plain HTTP a browser sends no Sec-Fetch-Site, and a page can withhold its Referer.
    if not (site or source or is_json) and headers.get("User-Agent", "").startswith("Mozilla/"):
        return "The browser did not say which page made this call. Allow the Referer header, or use HTTPS."
    return None
