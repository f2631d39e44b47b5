"""A proxy that spoils requests on their way to a real server, and what each SDK must make of that."""

import asyncio
import json
import re
import time
from email.utils import formatdate
from typing import NamedTuple

from aiohttp import web

from schemas.errors import ApiError


class Case(NamedTuple):
    calls: str
    faults: str
    """What becomes of each request in turn. A fault after a colon is that of a batch's next call."""
    outcome: str
    sizes: list[int]
    """How many calls each request must hold."""
    pause: float = 0
    """The least time between the first request and the second."""
    window: str | None = None
    """The server's Idempotency-Window. `real` passes on what the real server says."""
    expiry: str | None = None
    """The X-Key-Expires-At of every reply."""


CASES = [
    Case("query", "STORE_UNAVAILABLE pass", "OK", [1, 1], pause=1),
    Case("query", "INTERNAL INTERNAL INTERNAL", "InternalServerError", [1, 1, 1]),
    Case("query", "drop html pass", "OK", [1, 1, 1]),
    Case("query", "drop drop hang", "RequestTimeoutError", [1, 1, 1]),
    Case("query", "hang NOT_FOUND", "NotFoundError", [1, 1]),
    Case("query", "html_until pass", "OK", [1, 1], pause=1),
    Case("query", "NOT_FOUND", "NotFoundError", [1]),
    Case("query", "QUOTA_EXCEEDED", "TooManyRequestsError", [1]),
    Case("query", "CREDITS_EXHAUSTED", "TooManyRequestsError", [1]),
    Case("query", "for_good", "TooManyRequestsError", [1]),
    Case("query", "for_an_hour", "TooManyRequestsError", [1]),
    Case("query", "redirect", "TransportError", [1]),
    Case("query", "welcome_page", "TransportError", [1]),
    Case("query", "newer", "OK", [1]),
    Case("query", "new_reason", "ForbiddenError", [1]),
    Case("query", "new_code", "ApiError", [1]),
    Case("query", "INTERNAL pass", "OK", [1, 1], expiry="2031-01-01T00:00:00.000Z"),
    Case("stream", "cut_at_text pass", "OK", [1, 1], expiry="2032-01-01T00:00:00.000Z"),
    Case("mutation", "RATE_LIMIT_EXCEEDED pass", "OK", [1, 1], pause=1),
    Case("mutation", "TOO_MANY_CONCURRENT_CALLS pass", "OK", [1, 1]),
    Case("mutation", "STORE_UNAVAILABLE", "ServiceUnavailableError", [1]),
    Case("mutation", "MODEL_FAILED", "BadGatewayError", [1]),
    Case("mutation", "LAST_ADMIN", "ConflictError", [1]),
    Case("mutation", "drop", "TransportError", [1]),
    Case("mutation", "html", "TransportError", [1]),
    Case("mutation", "hang", "RequestTimeoutError", [1]),
    Case("mutation mutation query", "pass:RATE_LIMIT_EXCEEDED:INTERNAL pass", "OK", [3, 2], pause=1),
    Case("mutation mutation", "RATE_LIMIT_EXCEEDED:pass", "TooManyRequestsError", [2]),
    Case("mutation query", "drop pass", "TransportError", [2, 1]),
    Case("query query", "drop pass", "OK", [2, 2]),
    Case("mutation", "lose_reply pass", "OK", [1, 1], window="real"),
    Case("mutation", "hang pass", "OK", [1, 1], window="real"),
    Case("mutation", "html STORE_UNAVAILABLE pass", "OK", [1, 1, 1], window="real"),
    Case("mutation", "lose_reply drop drop", "TransportError", [1, 1, 1], window="real"),
    Case("mutation", "lose_reply" + " IDEMPOTENCY_IN_PROGRESS" * 3, "OK", [1] * 5, window="real"),
    Case("mutation", "drop IDEMPOTENCY_INTERRUPTED", "ConflictError", [1, 1], window="real"),
    Case("mutation", "INTERNAL", "InternalServerError", [1], window="real"),
    Case("mutation query", "lose_reply pass", "OK", [2, 2], window="real"),
    Case("verification", "drop", "TransportError", [1], window="real"),
    Case("mutation mutation", "drop", "TransportError", [2], window="real"),
    Case("mutation", "lose_reply pass", "OK", [1, 1], window="after_a_restart"),
    # Upgraded since the call was sent, so it may have run on a release that kept no record of it.
    Case("mutation", "drop", "TransportError", [1], window="0"),
    Case("stream", "cut_at_connected cut_at_text cut_at_done pass", "OK", [1, 1, 1, 1]),
    Case("stream", "RATE_LIMIT_EXCEEDED pass", "OK", [1, 1], pause=1),
    Case("stream", "TOO_MANY_CONCURRENT_CALLS pass", "OK", [1, 1]),
    Case("stream", "STORE_UNAVAILABLE", "ServiceUnavailableError", [1]),
    Case("stream", "cut_at_text MODEL_FAILED", "BadGatewayError", [1, 1]),
    Case("stream", "cut_at_text drop drop", "TransportError", [1, 1, 1]),
    Case("stream", "drop", "TransportError", [1]),
    Case("stream", "html", "TransportError", [1]),
    Case("stream", "cut_without_ids", "TransportError", [1]),
]

_OTHER_ERRORS = {
    "for_an_hour": ("RATE_LIMIT_EXCEEDED", {"retryAfterSeconds": 3600}),
    "for_good": ("QUOTA_EXCEEDED", {"retryAfterSeconds": None, "retryStrategy": "no_retry"}),
    "new_reason": ("SCOPE_MISSING", {"reason": "NOT_YET_KNOWN"}),
    "new_code": ("SCOPE_MISSING", {"reason": "NOT_YET_KNOWN", "code": "PAYMENT_REQUIRED"}),
}


def _error(fault):
    reason, changes = _OTHER_ERRORS.get(fault, (fault, {}))
    error = ApiError(reason, **({"retryAfterSeconds": 1} if reason.endswith("EXCEEDED") else {}))
    return {"code": error.kind.rpc_code, "message": error.message, "data": error.data("req_1") | changes}


class FaultyProxy:
    def __init__(self, admin):
        self._admin = admin
        self.seen = [[] for _ in CASES]
        self.made = [set() for _ in CASES]
        """The ids in each case's results."""
        self._asked = set()
        self.app = web.Application()
        self.app.on_response_prepare.append(self._add_headers)
        self.app.router.add_get("/{case}/rpc", self._ask)
        self.app.router.add_post("/{case}/{path:.*}", self._handle)

    def _idempotency_key(self, request):
        """An earlier release ignores it."""
        is_honored = CASES[int(request.match_info["case"])].window
        return {"Idempotency-Key": request.headers.get("Idempotency-Key") if is_honored else None}

    async def _add_headers(self, request, response):
        *_, window, expiry = CASES[int(request.match_info["case"])]
        response.headers.update({"X-Key-Expires-At": expiry} if expiry else {})
        if window and response.status != 502:
            real = await self._admin.request("GET", "/rpc", headers=self._idempotency_key(request))
            if said := real.headers.get("Idempotency-Window"):
                response.headers["Idempotency-Window"] = window if window.isdecimal() else said

    async def _ask(self, request):
        index = int(request.match_info["case"])
        is_down = CASES[index].window == "after_a_restart" and index not in self._asked
        self._asked.add(index)
        return web.Response(status=502 if is_down else 405)

    async def _handle(self, request):
        index = int(request.match_info["case"])
        body = await request.json()
        calls = body if isinstance(body, list) else [body]
        self.seen[index].append((len(calls), time.monotonic()))
        fault = [*CASES[index].faults.split(), *["pass"] * 5][len(self.seen[index]) - 1]
        match fault:
            case "drop" | "lose_reply":
                for call in calls if fault == "lose_reply" else ():
                    await self._answer(request, call, "pass")
                request.transport.abort()
                return web.Response()
            case "hang":
                while request.transport:
                    await asyncio.sleep(0.1)
                return web.Response()
            case "html" | "welcome_page":
                return web.Response(status=502 if fault == "html" else 200, text="<h1>nginx</h1>")
            case "html_until":
                return web.Response(
                    status=503, headers={"Retry-After": formatdate(time.time() + 2.5, usegmt=True)}
                )
            case "redirect":
                raise web.HTTPTemporaryRedirect(request.path)
        if request.match_info["path"] != "rpc":
            return web.Response(text=await self._events(request, fault), content_type="text/event-stream")
        faults = fault.split(":") if ":" in fault else [fault] * len(calls)
        replies = [await self._answer(request, call, each) for call, each in zip(calls, faults, strict=True)]
        if isinstance(body, list):
            return web.json_response(replies[::-1])
        status = replies[0]["error"]["data"]["httpStatus"] if "error" in replies[0] else 200
        return web.json_response(
            replies[0], status=status, headers={"Retry-After": "1"} if status == 503 else {}
        )

    async def _events(self, request, fault):
        if fault.isupper():
            return f"event: serialized-error\r\ndata: {json.dumps(_error(fault))}\r\n\r\n"
        resuming = {"Last-Event-ID": request.headers.get("Last-Event-ID")}
        path = "/" + request.match_info["path"]
        text = await (await self._admin.post(await request.json(), path, headers=resuming)).text()
        if fault == "cut_without_ids":
            return re.sub(r"id: .*\n|event: return\n.*\n\n", "", text)
        if fault.startswith("cut_at_"):
            # The frame after the cut is there in part, up to and with its id.
            end = text.index("\n\n", text.index(fault.removeprefix("cut_at_"))) + 2
            return text[: text.index("data: ", end)]
        return text

    async def _answer(self, request, call, fault):
        if fault in ("pass", "newer"):
            reply = await (await self._admin.post(call, headers=self._idempotency_key(request))).json()
            self.made[int(request.match_info["case"])].add(reply["result"].get("id"))
            reply["result"] |= {"role": "auditor", "addedLater": {"a": 1}} if fault == "newer" else {}
            return reply
        return {"jsonrpc": "2.0", "id": call["id"], "error": _error(fault)}


async def check_faults(admin, aiohttp_server, run):
    """`run` hands the cases, as JSON, to an SDK's driver, which prints its results and the SDK's warnings."""
    proxy = FaultyProxy(admin)
    server = await aiohttp_server(proxy.app)
    persona = await admin.new_persona()
    jobs = [
        {
            "url": str(server.make_url(f"/{at}")),
            "calls": case.calls.split(),
            "timeout": 4 if "hang" in case.faults else 60,
            "session": (await admin.call("chat.createSession", personaId=persona))["id"],
        }
        for at, case in enumerate(CASES)
    ]
    results, warnings = json.loads(await run(json.dumps(jobs)))
    logged = sorted(re.search(r"stops working at (\S+)\. ", line)[1] for line in warnings)
    assert logged == [case.expiry for case in CASES if case.expiry]
    for case, job, result, seen, made in zip(CASES, jobs, results, proxy.seen, proxy.made, strict=True):
        if case.window and case.outcome == "OK":
            assert made - {None} == {result["result"]["id"]}, case
        assert (result["outcome"], [size for size, _ in seen]) == (case.outcome, case.sizes), case
        if case.pause:
            assert seen[1][1] - seen[0][1] >= case.pause, case
        if case.faults == "newer":
            assert result["result"].items() >= {"role": "auditor", "addedLater": {"a": 1}}.items()
        if case.faults.startswith("new_"):
            assert result["reason"] == "NOT_YET_KNOWN"
        if (case.calls, case.outcome) == ("stream", "OK"):
            _, answer = (await admin.call("chat.listMessages", sessionId=job["session"]))["items"]
            text, done = result["result"]
            assert text["text"] == done["content"] == answer["content"]
