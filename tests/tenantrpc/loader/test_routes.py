"""What stops the start of an app with routes, or with procedures for the operator."""

import pytest

from server.settings import SetupError
from tenantrpc.loader.registry import load_api

HEAD = "from tenantrpc import App, Context, Router, System\nown = Router('own')\n"
SCOPED = "async def handle(ctx: Context, request): ...\n"
PUBLIC = "async def handle(system: System, request): ...\n"
SUPPORT = "own = Router('support', operator=True)\n"
QUERY = "async def ask(system: System) -> None: ...\n"


def at(path, method="GET"):
    return f"@own.route({method!r}, {path!r}, public=True)\n{PUBLIC}"


def load(folder, text):
    (folder / "app.py").write_text(HEAD + text)
    return load_api(str(folder / "app.py"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (at("/rpc", "DELETE"), "line 3: The route DELETE /rpc clashes with /rpc"),
        (at("/dashboard/mine"), "line 3: .* clashes with /dashboard"),
        (at("/operator/{x}"), "line 3: .* clashes with /operator"),
        (at("/{slug}"), "line 3: .* clashes with /rpc"),
        (at("/{tail:.*}"), "line 3: .* clashes with /rpc"),
        (at("/{shop:[^/]{9}}/track"), "line 3: .* clashes with /dashboard"),
        (at("/api/{version}/things"), "line 3: .* clashes with /api/trpc"),
        (at("/{name}.json"), "line 3: .* clashes with /openrpc.json"),
        (
            at("/a/{x}") + at("/a/{y}"),
            r"line 5: The route GET /a/\{y\} clashes with GET /a/\{x\}, at .*line 3",
        ),
        (at("labels"), "line 3: 'labels' cannot be a route's path"),
        (at("/labels?id=1"), "cannot be a route's path"),
        (at("/labels/{id"), "cannot be a route's path"),
        (at("/a", "FETCH"), "line 3: A route has the method 'FETCH'"),
        ("@own.route('GET', '/a')\n" + SCOPED, "line 3: .* needs a `scope`"),
        ("@own.route('GET', '/a', public=True, scope='a:read')\n" + PUBLIC, "is public"),
        ("@own.route('GET', '/a', public=True, cost=2)\n" + PUBLIC, "nobody to charge"),
        ("@own.route('GET', '/a', public=True)\n" + SCOPED, "must take `system: System`"),
        ("@own.route('GET', '/a', scope=None)\n" + PUBLIC, "must take `ctx: Context`"),
        ("@own.route('GET', '/a', scope=None, address_limit=(1, 1))\n" + SCOPED, "for public"),
        ("@own.route('POST', '/a', scope=None, atomic=True)\n" + SCOPED, "no route takes: atomic"),
        ("@own.route('GET', '/a', scope=None)\nasync def handle(request): ...", "needs a function like"),
        (
            "app = App(scopes={})\n@own.route('GET', '/a', scope='a:read')\n" + SCOPED,
            "line 4: There is no scope",
        ),
        ("@own.query('ask')\n" + QUERY, "line 3: .* keyword-only argument: 'scope'"),
        ("@own.query('ask', scope=None)\n" + QUERY, "must take `ctx: Context`"),
        (
            SUPPORT + "@own.query('ask')\nasync def ask(ctx: Context) -> None: ...",
            "must take `system: System`",
        ),
        (SUPPORT + "@own.query('ask', public=True)\n" + QUERY, "cannot be public"),
        (SUPPORT + at("/a"), "on an operator's router"),
        ("own = Router('jobs', operator=True)\n@own.query('ask')\n" + QUERY, "line 4: .* 'jobs' is built in"),
        ("own = Router('orgs.mine', operator=True)\n@own.query('ask')\n" + QUERY, "'orgs' is built in"),
    ],
)
def test_a_fault_stops_the_start(tmp_path, text, message):
    with pytest.raises(SetupError, match=message):
        load(tmp_path, text)


def test_paths_beside_the_servers_are_free(tmp_path):
    paths = ["/", "/api", "/api/v{n}/x", "/auth/callback", "/docs-old", r"/{id:\d+}", "/a/{tail:.*}", "/a/b"]
    api = load(tmp_path, "own = Router('own', cost=2, atomic=True)\n" + "".join(map(at, paths)))
    assert ([route.path for route in api.routes], api.has_app_procedures) == (paths, True)
