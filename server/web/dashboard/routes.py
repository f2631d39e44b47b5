"""/dashboard and the console: a fixed set of files, read once. No request names a path on the disk."""

import hashlib
from functools import cache
from pathlib import Path
from typing import NamedTuple

from aiohttp import web

from server.rpc.api import Api
from server.rpc.runtime import Runtime
from server.web.dashboard.app_facts import fill_page

_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}

_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "connect-src 'self'",
    "img-src 'self' data:",  # The QR code.
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # With no policy allowed, no script can turn text into markup.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    # Over plain HTTP, the Referer is what tells the server that a GET comes from its own page.
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


class _File(NamedTuple):
    body: bytes
    content_type: str
    etag: str


def _file(body: bytes, content_type: str) -> _File:
    return _File(body, content_type, hashlib.sha256(body).hexdigest()[:20])


@cache
def _static_files() -> dict[str, _File]:
    return {
        path.relative_to(_STATIC).as_posix(): _file(path.read_bytes(), _TYPES[path.suffix])
        for path in _STATIC.rglob("*")
        if path.suffix in _TYPES
    }


def _page(api: Api, script: str, called: Api) -> _File:
    page = fill_page(_static_files()["index.html"].body.decode(), api, script, called)
    return _file(page.encode(), "text/html")


def _respond(request: web.Request, file: _File) -> web.Response:
    headers = {**_HEADERS, "ETag": f'"{file.etag}"'}
    if any(tag.value == file.etag for tag in request.if_none_match or ()):
        return web.Response(status=304, headers=headers)
    return web.Response(body=file.body, content_type=file.content_type, charset="utf-8", headers=headers)


def dashboard_routes(api: Api) -> list[web.RouteDef]:
    @cache
    def files() -> dict[str, _File]:
        return _static_files() | {"index.html": _page(api, "app.js", api)}

    async def serve(request: web.Request) -> web.Response:
        file = files().get(request.match_info.get("name") or "index.html")
        if file is None:
            raise web.HTTPNotFound
        return _respond(request, file)

    return [web.get("/dashboard", serve), web.get("/dashboard/{name:.*}", serve)]


def console_routes(runtime: Runtime) -> list[web.RouteDef]:
    """Return the console's page, to be served under /operator. Its files are among the dashboard's."""

    @cache
    def page() -> _File:
        return _page(runtime.api, "console/app.js", runtime.operator_api)

    async def serve(request: web.Request) -> web.Response:
        return _respond(request, page())

    return [web.get("", serve), web.get("/", serve)]
