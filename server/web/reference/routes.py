"""Serving the page and its files, from memory."""

from importlib import resources

from aiohttp import web

from server.web import dashboard

_CONTENT_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    # A key is pasted into this page, so it runs only our scripts and talks only to this server.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def reference_routes() -> list[web.RouteDef]:
    async def drop_the_slash(request: web.Request) -> web.Response:
        # Relative, like the page's own links, so that a proxy may serve it all under a prefix.
        return web.Response(status=308, headers={"Location": "../docs"})

    routes = [web.get("/docs/", drop_the_slash)]
    for file in (resources.files(__package__) / "static").iterdir():
        if content_type := _CONTENT_TYPES.get(file.name.rpartition(".")[2]):
            path = "/docs" if file.name == "index.html" else f"/docs/{file.name}"
            routes.append(_file_route(path, file.read_bytes(), content_type))
    dom = resources.files(dashboard) / "static" / "lib" / "dom.js"
    return [*routes, _file_route("/docs/dashboard-dom.js", dom.read_bytes(), "text/javascript")]


def _file_route(path: str, body: bytes, content_type: str) -> web.RouteDef:
    async def send(request: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8", headers=_HEADERS)

    return web.get(path, send)
