"""What a test calls its server with. Each call has its own connection, so any event loop may make it."""

import asyncio
import contextlib
import json
import os
import secrets
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from typing import Any, Protocol, Self

import aiohttp
from aiohttp import web
from multidict import CIMultiDict
from pydantic.alias_generators import to_camel
from pydantic_core import to_json
from yarl import URL

from schemas.errors import ERRORS, ApiError, Reason

BUILT_IN = "(built in) "
"""Before a built-in procedure's name, it reaches that procedure whatever the app has left out."""

_NOT_DETAILS = ("code", "reason", "httpStatus", "retryStrategy", "requestId")


class _Endpoint:
    """A server's address, and the reasons that its app declares."""

    def __init__(self, url: str, reasons: Iterable[str]) -> None:
        self.url = url
        self.expect(reasons)

    def expect(self, reasons: Iterable[str]) -> None:
        self._reasons = {str(reason): reason for reason in reasons}

    @contextlib.asynccontextmanager
    async def post(
        self, path: str, headers: Mapping[str, str], body: Any
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        data = to_json(body, by_alias=True, round_trip=True)
        async with (
            aiohttp.ClientSession(headers={"Content-Type": "application/json", **headers}) as session,
            session.post(URL(self.url).with_path(path), data=data) as response,
        ):
            yield response

    async def request(self, method: str, path: str, **options: Any) -> aiohttp.ClientResponse:
        async with aiohttp.ClientSession() as session:
            # Not in `async with`, after which aiohttp refuses to give the body again.
            response = await session.request(method, URL(self.url).join(URL(path)), **options)
            await response.read()
            return response

    def refusal(self, error: dict[str, Any], *skipped: str) -> ApiError:
        """Make again the ApiError that the server raised."""
        data, message = error["data"], error["message"]
        reason = self._reasons.get(data["reason"], data["reason"])
        if not (reason in ERRORS or isinstance(reason, Reason)):
            reason = Reason(reason, code=data["code"], message=message)
        refusal = ApiError(reason, message)
        refusal.details = {name: data[name] for name in data if name not in (*_NOT_DETAILS, *skipped)}
        return refusal


class Subscription:
    """A subscription's events. Read them with `await anext(events)` or `async for`."""

    def __init__(self, endpoint: _Endpoint, response: aiohttp.ClientResponse, timeout: float) -> None:
        self._endpoint = endpoint
        self._response = response
        self._timeout = timeout
        self._unread = b""

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        async with asyncio.timeout(self._timeout):
            while fields := await self._next_frame():
                match fields.get(b"event"):
                    case None:
                        return json.loads(fields[b"data"])
                    case b"serialized-error":
                        raise self._endpoint.refusal(json.loads(fields[b"data"]), "path")
        raise StopAsyncIteration

    async def _next_frame(self) -> dict[bytes, bytes] | None:
        while b"\n\n" not in self._unread:
            if not (chunk := await self._response.content.readany()):
                return None
            self._unread += chunk
        frame, _, self._unread = self._unread.partition(b"\n\n")
        return dict(line.partition(b": ")[::2] for line in frame.split(b"\n"))


class WebhookEvents:
    """The bodies that an endpoint was sent. Read them with `await anext(events)` or `async for`."""

    def __init__(self, timeout: float) -> None:
        self._bodies: asyncio.Queue[Any] = asyncio.Queue()
        self._timeout = timeout

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        return await asyncio.wait_for(self._bodies.get(), self._timeout)

    async def receive(self, request: web.BaseRequest) -> web.Response:
        self._bodies.put_nowait(await request.json())
        return web.Response(status=204)


class Client:
    """Calls with one set of `headers`, which other HTTP clients can use too."""

    def __init__(self, endpoint: _Endpoint, headers: dict[str, str], path: str = "/rpc") -> None:
        self.headers = headers
        self._endpoint = endpoint
        self._path = path

    async def call(self, name: str, params: Any = None) -> Any:
        """Return the result as JSON gives it, or raise ApiError. `params` may be or hold pydantic models."""
        call = {"jsonrpc": "2.0", "id": 1, "method": name, "params": {} if params is None else params}
        async with self._endpoint.post(self._path, self.headers, call) as response:
            reply = await response.json()
        if "error" in reply:
            raise self._endpoint.refusal(reply["error"])
        return reply["result"]

    async def http(
        self, method: str, path: str, *, headers: Mapping[str, str] | None = None, **options: Any
    ) -> aiohttp.ClientResponse:
        """Send a request to a route, and return the reply with its body read, whatever its status.

        `options` are aiohttp's, such as `data`, `json` and `params`. A redirect is not followed.
        """
        merged = CIMultiDict(self.headers)
        merged.update(headers or {})
        return await self._endpoint.request(
            method, path, headers=merged, **{"allow_redirects": False, **options}
        )

    @contextlib.asynccontextmanager
    async def subscribe(
        self, name: str, params: Any = None, *, timeout: float = 10
    ) -> AsyncIterator[Subscription]:
        """Open a subscription. Reading raises its ApiError, or TimeoutError after `timeout` seconds."""
        headers = {**self.headers, "Accept": "text/event-stream"}
        async with self._endpoint.post(
            f"/trpc/{name}", headers, {} if params is None else params
        ) as response:
            yield Subscription(self._endpoint, response, timeout)


class Tenant(Client):
    """One key of one organization."""

    def __init__(self, endpoint: _Endpoint, organization_id: str, key_id: str, api_key: str) -> None:
        super().__init__(endpoint, {"X-API-Key": api_key, "X-Organization-ID": organization_id})
        self.organization_id = organization_id
        self.key_id = key_id
        self.api_key = api_key

    async def key(self, *, scopes: Sequence[str] | None = None, **settings: Any) -> "Tenant":
        """Make another key of the organization. `settings` are those of `apiKeys.create`.

        It works even if the app leaves `apiKeys` out.
        """
        params = {"name": "Test key"} | {_on_the_wire(name): value for name, value in settings.items()}
        chosen = {} if scopes is None else {"scopes": scopes}
        made = await self.call(f"{BUILT_IN}apiKeys.create", params | chosen)
        return Tenant(self._endpoint, self.organization_id, made["id"], made["key"])

    @contextlib.asynccontextmanager
    async def webhook(self, *events: str, timeout: float = 10) -> AsyncIterator[WebhookEvents]:
        """Receive these types of event, or all. Reading raises TimeoutError after `timeout` seconds."""
        received = WebhookEvents(timeout)
        runner = web.ServerRunner(web.Server(received.receive, access_log=None))
        await runner.setup()
        try:
            await web.TCPSite(runner, "127.0.0.1", 0).start()
            url = f"http://127.0.0.1:{runner.addresses[0][1]}/"
            wanted = {"url": url, "events": list(events) or None, "includeTestEvents": True}
            made = await self.call(f"{BUILT_IN}webhooks.create", wanted)
            yield received
            await self.call(f"{BUILT_IN}webhooks.delete", {"id": made["id"]})
        finally:
            await runner.cleanup()


class _Host(Protocol):
    async def restart(self, app: str | os.PathLike[str] | None) -> list[str]: ...

    async def run_jobs(self) -> None: ...


class Server:
    """A running test server. `operator` calls /operator/rpc, and `anonymous` calls with no key."""

    def __init__(self, url: str, operator_key: str, reasons: Iterable[str], host: _Host) -> None:
        self.url = url
        self._host = host
        self._endpoint = _Endpoint(url, reasons)
        self.operator = Client(self._endpoint, {"X-API-Key": operator_key}, "/operator/rpc")
        self.anonymous = Client(self._endpoint, {})

    async def tenant(
        self,
        name: str = "Test organization",
        *,
        plan: str | Mapping[str, Any] | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> Tenant:
        """Make an organization, and return its admin key, which has every scope and no rate limit.

        `plan` is a plan's limits, or its id. A plan that does not exist yet is made, with no limits.
        """
        params: dict[str, Any] = {"name": name, "metadata": metadata}
        if plan is not None:
            params["plan"] = await self._plan_id(plan)
        made = await self.operator.call("orgs.create", params)
        # As the operator, so that the organization's own limits and usage start at nothing.
        acting = Client(self._endpoint, {**self.operator.headers, "X-Organization-ID": made["id"]})
        await acting.call(f"{BUILT_IN}apiKeys.update", {"id": made["keyId"], "rateLimitEnabled": False})
        return Tenant(self._endpoint, made["id"], made["keyId"], made["key"])

    async def run_jobs(self) -> None:
        """Run jobs until none is due. On a test server, they run at no other time.

        A job that waits for its time or for another attempt is skipped. The operator's `jobs.retry` makes it
        due.
        """
        await self._host.run_jobs()

    async def run_schedule(self, name: str) -> None:
        """Make one tick of a schedule, such as `shipments.markStale`, and do `run_jobs`."""
        await self.operator.call("jobs.run", {"name": name})
        await self.run_jobs()

    async def restart(self, app: str | os.PathLike[str] | None = None) -> None:
        """Stop the server as a deploy does, and start it again on the same data and port, or start `app`."""
        self._endpoint.expect(await self._host.restart(app))

    async def _plan_id(self, plan: str | Mapping[str, Any]) -> str:
        plan_id, limits = (plan, {}) if isinstance(plan, str) else (f"plan-{secrets.token_hex(4)}", plan)
        if plan_id not in [each["id"] for each in await self.operator.call("plans.list")]:
            await self.operator.call("plans.set", {"id": plan_id, "limits": limits})
        return plan_id


def _on_the_wire(name: str) -> str:
    return to_camel(name) if "_" in name else name
