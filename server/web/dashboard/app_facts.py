"""What the dashboard must know of the app before anyone signs in. It is written into the page itself."""

from html import escape
from string import Template

import orjson

from server.rpc.api import Api
from server.rpc.app import App


def fill_page(template: str, api: Api, script: str, called: Api) -> str:
    """Return index.html for this app, so that the first paint has its name, and costs no call.

    `script` draws the page, with the procedures of `called`.
    """
    app = api.app
    facts = {
        "title": app.title,
        "version": app.version,
        "isNamed": (app.title, app.version) != (App.title, App.version),
        "builtIns": api.built_in_namespaces,
        # Pairs, since a JavaScript object would reorder names that are numbers.
        "scopes": None if app.scopes is None else list(app.scopes.items()),
        "unusedScopes": sorted(api.unused_scopes),
        "defaultScopes": list(api.default_scopes),
        "memberScopes": list(app.member_scopes),
        "changes": {
            name: {"returnsSecret": each.returns_secret}
            for name, each in {**called.procedures, **called.for_dashboard}.items()
            if each.is_built_in and each.takes_idempotency_key
        },
    }
    return Template(template).substitute(
        title=escape(app.title), script=script, facts=escape(orjson.dumps(facts).decode())
    )
