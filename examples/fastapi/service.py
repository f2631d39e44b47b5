"""A FastAPI service whose callers' keys and limits tenantrpc checks, with no proxy in front.

Run `uvicorn service:app --port 9000` in this folder, and tenantrpc with --trusted-proxies 127.0.0.1.
"""

import contextlib
import os
from collections.abc import AsyncIterator
from typing import Annotated, Any

import httpx
from fastapi import Depends, FastAPI, Request, Response
from pydantic import BaseModel
from pydantic.alias_generators import to_camel

TENANTRPC_URL = os.environ.get("TENANTRPC_URL", "http://127.0.0.1:8080")

_SENT_ON = (b"x-api-key", b"x-agent-key", b"authorization", b"x-organization-id")
_SENT_BACK = ("x-ratelimit-", "retry-after", "x-key-expires-at", "www-authenticate", "x-request-id")


class Caller(BaseModel, alias_generator=to_camel):
    organization_id: str
    key_id: str
    environment: str
    scopes: list[str]
    subject: str | None = None


class Refused(Exception):
    def __init__(self, response: Response) -> None:
        self.response = response


@contextlib.asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[dict[str, Any]]:
    async with httpx.AsyncClient(base_url=TENANTRPC_URL, timeout=10) as client:
        yield {"tenantrpc": client}


app = FastAPI(lifespan=lifespan)


@app.exception_handler(Refused)
async def send_refusal(request: Request, refused: Refused) -> Response:
    return refused.response


def require(scope: str, cost: int = 1) -> Any:
    """A dependency that lets in only a key with `scope`, and spends `cost` calls of its limits."""

    async def verify(request: Request, response: Response) -> Caller:
        headers = [(name, value) for name, value in request.headers.raw if name in _SENT_ON]
        # For a key with allowedIps. The client's own X-Forwarded-For is never passed on.
        headers.append((b"x-forwarded-for", request.client.host.encode() if request.client else b"unknown"))
        try:
            verdict = await request.state.tenantrpc.get(
                "/auth/verify", params={"scope": scope, "cost": cost}, headers=headers
            )
        except httpx.TransportError:
            raise Refused(Response("Keys cannot be checked now.", 503, {"Retry-After": "1"})) from None
        shown = {name: value for name, value in verdict.headers.items() if name.startswith(_SENT_BACK)}
        if verdict.status_code != 200:
            raise Refused(Response(verdict.content, verdict.status_code, shown, "application/json"))
        response.headers.update(shown)
        return Caller.model_validate_json(verdict.content)

    return Depends(verify)


class Invoice(BaseModel):
    customer: str
    cents: int


# Any organization's key passes, so each organization, and its test keys, get a list of their own.
invoices: dict[tuple[str, str], list[Invoice]] = {}


@app.get("/invoices")
async def list_invoices(caller: Annotated[Caller, require("invoices:read")]) -> list[Invoice]:
    return invoices.get((caller.organization_id, caller.environment), [])


@app.post("/invoices")
async def add_invoice(invoice: Invoice, caller: Annotated[Caller, require("invoices:write", 5)]) -> Invoice:
    invoices.setdefault((caller.organization_id, caller.environment), []).append(invoice)
    return invoice
