"""What a Python team would write instead: FastAPI on uvicorn, with cached keys and `limits` in memory.

It promises less than tenantrpc. A revoked key works for up to a minute, the counts belong to one process and
end with it, nothing is logged or billed, and a session can outlive a persona that is deleted meanwhile. It
checks no scopes, and keeps no index but that of the ids.

usage: fastapi_peer.py PORT MONGO_URL KEY_COUNTS KEYS_FILE
"""

import contextlib
import hashlib
import json
import secrets
import sys
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Annotated, Any, Generic, TypeVar

import uvicorn
from fastapi import APIRouter, Depends, FastAPI, HTTPException, Request, Response
from limits import RateLimitItemPerHour
from limits.storage import MemoryStorage
from limits.strategies import FixedWindowRateLimiter
from pydantic import BaseModel
from pymongo import AsyncMongoClient

T = TypeVar("T")
Document = dict[str, Any]

CACHE_SECONDS = 60
WINDOW = RateLimitItemPerHour(10**9)

port, mongo_url, key_counts, keys_file = sys.argv[1:]
client: AsyncMongoClient[Document] = AsyncMongoClient(mongo_url, w="majority")
database = client["peer"]
limiter = FixedWindowRateLimiter(MemoryStorage())
cached_keys: dict[str, tuple[float, Document | None]] = {}
router = APIRouter(prefix="/plain")


class Reply(BaseModel, Generic[T]):
    """The load generator counts a reply only if it has a result."""

    result: T


class Caller(BaseModel):
    organizationId: str
    keyId: str


class NewPersona(BaseModel):
    name: str
    instructions: str


class Persona(NewPersona):
    id: str


class NewSession(BaseModel):
    personaId: str
    title: str


class Session(NewSession):
    id: str


class NewNote(BaseModel):
    title: str
    status: str
    priority: int


class Note(NewNote):
    id: str


def digest_of(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()


async def check_key(request: Request, response: Response) -> Document:
    digest = digest_of(request.headers.get("x-api-key", ""))
    stale_at, key = cached_keys.get(digest, (0.0, None))
    if stale_at < time.monotonic():
        key = await database.keys.find_one({"_id": digest})
        cached_keys[digest] = time.monotonic() + CACHE_SECONDS, key
    if key is None or key["tenant"] != request.headers.get("x-organization-id"):
        raise HTTPException(401)
    if not limiter.hit(WINDOW, digest):
        raise HTTPException(429)
    response.headers["X-RateLimit-Remaining"] = str(limiter.get_window_stats(WINDOW, digest).remaining)
    return key


Key = Annotated[Document, Depends(check_key)]


async def require(collection: str, key: Document, document_id: str) -> Document:
    if found := await database[collection].find_one({"_id": document_id, "tenant": key["tenant"]}):
        return {"id": document_id, **found}
    raise HTTPException(404)


async def insert(collection: str, key: Document, fields: BaseModel) -> Document:
    document = {"_id": secrets.token_hex(12), "tenant": key["tenant"], **fields.model_dump()}
    await database[collection].insert_one(document)
    return {"id": document["_id"], **document}


@router.get("/auth.whoami", response_model=Reply[Caller])
async def whoami(key: Key) -> Document:
    return {"result": {"organizationId": key["tenant"], "keyId": key["_id"]}}


@router.get("/persona.get", response_model=Reply[Persona])
async def get_persona(id: str, key: Key) -> Document:
    return {"result": await require("personas", key, id)}


@router.get("/notes.get", response_model=Reply[Note])
async def get_note(id: str, key: Key) -> Document:
    return {"result": await require("notes", key, id)}


@router.post("/chat.createSession", response_model=Reply[Session])
async def create_session(body: NewSession, key: Key) -> Document:
    await require("personas", key, body.personaId)
    return {"result": await insert("sessions", key, body)}


@router.post("/notes.insert", response_model=Reply[Note])
async def insert_note(body: NewNote, key: Key) -> Document:
    return {"result": await insert("drafts", key, body)}


@router.post("/persona.create", response_model=Reply[Persona])
async def create_persona(body: NewPersona, key: Key) -> Document:
    return {"result": await insert("personas", key, body)}


@router.post("/notes.seed", response_model=Reply[list[Note]])
async def seed_notes(key: Key) -> Document:
    notes = (NewNote(title=f"Note {n}", status="open", priority=n) for n in range(20))
    return {"result": [await insert("notes", key, note) for note in notes]}


async def make_tenant(count: int) -> list[str]:
    tenant, keys = secrets.token_hex(12), [secrets.token_urlsafe(32) for _ in range(count)]
    await database.keys.insert_many({"_id": digest_of(key), "tenant": tenant} for key in keys)
    return [f"{key} {tenant}" for key in keys]


@contextlib.asynccontextmanager
async def make_keys(_: FastAPI) -> AsyncIterator[None]:
    groups = [[await make_tenant(count) for count in counts] for counts in json.loads(key_counts)]
    Path(keys_file).write_text(json.dumps(groups))
    yield


# Given directly, the routes are matched with no router in between.
app = FastAPI(lifespan=make_keys, routes=router.routes)
uvicorn.run(app, port=int(port), loop="uvloop", http="httptools", log_level="warning", access_log=False)
