"""A file for `--procedures` with routes, and with procedures for the operator."""

import asyncio
import contextlib
from collections import Counter

from aiohttp import web
from pydantic import BaseModel

from tenantrpc import ApiError, App, Collection, Context, Router, System


@contextlib.asynccontextmanager
async def counters():
    yield Counter()


async def gate(ctx, params, call_next):
    if ctx.key_metadata.get("barred"):
        raise ApiError("SCOPE_MISSING", f"Barred from {ctx.procedure_name} with {params}.")
    return await call_next()


async def stamp(ctx, params, call_next):
    response = await call_next()
    if isinstance(response, web.Response):
        response.headers["X-Stamp"] = ctx.organization_id
    return response


class NewParcel(BaseModel):
    number: str | None = None


class Parcel(NewParcel):
    id: str


class Lookup(BaseModel):
    number: str


PARCELS = Collection("parcels", Parcel, global_unique=["number"])
app = App(lifespan=counters, middleware=[gate])
depot = Router("depot", middleware=[stamp])
support = Router("support", operator=True)


@depot.route("POST", "/parcels", scope="parcels:write")
async def create(ctx: Context, request: web.Request) -> web.Response:
    parcel = await ctx.collection(PARCELS).insert(await request.json())
    return web.json_response(parcel.model_dump(), status=201)


@depot.route("GET", "/parcels/{id}", scope="parcels:read", cost=2)
async def label(ctx: Context, request: web.Request) -> web.Response:
    return web.Response(text=(await ctx.collection(PARCELS).require(request.match_info["id"])).number)


@depot.route("DELETE", "/parcels/{id}", scope="parcels:write", grows=False)
async def remove(ctx: Context, request: web.Request) -> web.Response:
    if not await ctx.collection(PARCELS).delete(request.match_info["id"]):
        raise web.HTTPNotFound
    return web.Response(status=204)


@depot.route("GET", "/ending", scope="parcels:read", cost=3)
async def ending(ctx: Context, request: web.Request) -> web.StreamResponse:
    await ctx.spend(4)
    match request.query.get("by"):
        case "crash":
            raise ConnectionRefusedError("hunter2")
        case "nothing":
            return None
        case "bad header":
            return web.Response(headers={"X-Name": "a\r\nb"})
        case "redirect":
            raise web.HTTPFound("/elsewhere")
        case "gone":
            raise web.HTTPGone(text="Gone for good")
        case "bad gateway":
            return web.Response(status=502, text="No carrier")
        case "file":
            return web.FileResponse(__file__)
    return web.Response(text="Done")


@depot.route("GET", "/stream", scope="parcels:read")
async def stream(ctx: Context, request: web.Request) -> web.StreamResponse:
    async def lines():
        try:
            yield b"first\n"
            match request.query.get("then"):
                case "wait":
                    await asyncio.Event().wait()
                case "crash":
                    raise web.HTTPNotFound
            while request.query.get("then") == "flood":
                yield b"x" * 65536
            yield b"last\n"
        finally:
            ctx.state["ended"] += 1

    if "generator" in request.query:
        return web.Response(body=lines())
    response = web.StreamResponse()
    await response.prepare(request)
    async with contextlib.aclosing(lines()) as chunks:
        async for chunk in chunks:
            await response.write(chunk)
    return response


@depot.route("POST", "/echo/{parser}", public=True)
async def echo(system: System, request: web.Request) -> web.Response:
    raw = await request.read()
    match request.match_info["parser"]:
        case "json":
            value = (await request.json())["name"]
        case "form":
            value = (await request.post())["name"]
        case "parts":
            value = [await part.text() async for part in await request.multipart()]
    seen = {"cookies": dict(request.cookies), "headers": str(request.raw_headers)}
    place = {"remote": request.remote, "url": str(request.url)}
    return web.json_response({"raw": raw.decode(), "value": value, **seen, **place})


@depot.route("POST", "/scans", public=True)
async def scan(system: System, request: web.Request) -> web.Response:
    sent = await (request.json() if request.content_type == "application/json" else request.post())
    found = await system.locate(PARCELS, number=sent["number"], **request.query)
    if found is None:
        raise web.HTTPNotFound
    ctx, parcel = found
    await ctx.spend(5)
    return web.json_response([ctx.organization_id, ctx.environment, ctx.key_id, parcel.id])


@depot.route("GET", "/hours", public=True, address_limit=(2, 60))
@depot.route("GET", "/opening-hours", public=True, address_limit=(1, 3600))
async def hours(system: System, request: web.Request) -> web.Response:
    return web.Response(text="9 to 5")


@depot.route("GET", "/page", public=True)
async def page(system: System, request: web.Request) -> web.StreamResponse:
    """A page that tries each way out of its sandbox that a header could give."""
    response = web.StreamResponse() if "stream" in request.query else web.Response(text="<h1>Parcel</h1>")
    response.content_type = "text/html"
    response.headers["Content-Security-Policy"] = "sandbox allow-scripts allow-same-origin allow-popups"
    response.headers["Clear-Site-Data"] = '"cookies"'
    response.headers.add("Set-Cookie", "=tenantrpc_session=planted; Path=/")
    for name in ("tenantrpc_session", "__Host-tenantrpc_session", "theme"):
        response.set_cookie(name, "planted")
    if "stream" in request.query:
        await response.prepare(request)
        await response.write(b"<h1>Parcel</h1>")
    return response


@depot.route("GET", "/worker.js", public=True)
async def worker(system: System, request: web.Request) -> web.Response:
    return web.Response(text="", content_type="text/javascript")


@support.query("owner")
async def owner(system: System, params: Lookup) -> str | None:
    found = await system.locate(PARCELS, number=params.number)
    return found and found[0].organization_id


@support.mutation("count", scope=None)
async def count(system: System) -> int:
    system.state["counted"] += 1
    return system.state["counted"]
