"""The tenants' SDKs as the archives that pip and npm install, and the routes that serve them."""

import asyncio
import functools
import gzip
import io
import json
import tarfile
from collections.abc import Callable
from dataclasses import replace

from aiohttp import web

from server.auth.browser import public_origin
from server.rpc.api import Api as ServedApi
from server.rpc.describe.openrpc import render
from server.settings import Settings
from tenantrpc.sdk import python, typescript
from tenantrpc.sdk.api import Api, read_api
from tenantrpc.sdk.output import Files
from tenantrpc.sdk.package import slug_of

Generator = Callable[[Api, str | None], Files]

# Each file has this date, so that every process serves the same bytes: a lockfile holds their hash.
# It is in 1985, since a wheel can hold no date before 1980.
_MODIFIED = 500_000_000


def sdk_routes(served: ServedApi, settings: Settings) -> list[web.RouteDef]:
    # Never a request's Host: whoever asked first would choose where everyone's keys go.
    url = served.app.base_url or public_origin(settings.public_url) or ""

    def route(path: str, generate: Generator) -> web.RouteDef:
        @functools.cache
        def building() -> asyncio.Task[bytes]:
            return asyncio.create_task(asyncio.to_thread(build_archive, served, generate, url))

        async def send(request: web.Request) -> web.Response:
            try:
                # Shielded, so that a client that leaves does not end the build for the others.
                return web.Response(body=await asyncio.shield(building()), content_type="application/gzip")
            except OSError:
                building.cache_clear()  # Such as too many open files, which passes.
                raise

        return web.get(path, send)

    return [
        route("/sdk/python.tar.gz", python.generate),
        route("/sdk/typescript.tgz", typescript.generate_built),
    ]


def build_archive(served: ServedApi, generate: Generator, default_url: str) -> bytes:
    api = replace(read_api(json.loads(render(served.document))), default_url=default_url.rstrip("/"))
    # The reference page falls back on the same name.
    files = generate(api, None if slug_of(api.title) else "api-client")
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, text in sorted(files.items()):
            entry, content = tarfile.TarInfo(f"package/{name}"), text.encode()
            entry.size, entry.mtime = len(content), _MODIFIED
            archive.addfile(entry, io.BytesIO(content))
    return gzip.compress(packed.getvalue(), mtime=0)
