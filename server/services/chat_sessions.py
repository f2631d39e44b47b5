"""Chat sessions. A member sees only its own, and a key that is bound to a persona only that persona's."""

from schemas.base import Page
from schemas.chat import ChatSession, ChatSessionFilter, NewChatSession
from schemas.errors import not_found
from server.rpc.context import Context
from server.services import personas
from server.services.personas import CHAT_SESSIONS
from server.store.database import Document
from server.store.ids import new_id, now
from server.store.layout import declare_index
from server.store.tenant import TenantCollection, with_id

declare_index(CHAT_SESSIONS, "organization_id", "environment", "_id")
declare_index(CHAT_SESSIONS, "organization_id", "environment", "persona_id", "_id")
declare_index(CHAT_SESSIONS, "organization_id", "environment", "started_by", "_id")


def _starter(ctx: Context) -> str | None:
    """The member where there is one, so that sessions outlast a change of key."""
    return ctx.owner_id or ctx.key_id


def _sessions(ctx: Context) -> TenantCollection:
    visible: Document = {"persona_id": ctx.persona_id} if ctx.persona_id else {}
    if ctx.role == "member":
        visible["started_by"] = _starter(ctx)
    return ctx.tenant_data(CHAT_SESSIONS, visible=visible)


def _session(found: Document | None) -> ChatSession:
    if found is None:
        raise not_found("chat session")
    return ChatSession.model_validate(with_id(found))


async def create(ctx: Context, request: NewChatSession) -> ChatSession:
    await personas.require(ctx, request.persona_id)
    document = {"_id": new_id("ses"), **dict(request), "started_by": _starter(ctx), "created_at": now()}
    await _sessions(ctx).insert(document)
    return _session(document)


async def require(ctx: Context, session_id: str) -> ChatSession:
    return _session(await _sessions(ctx).get(session_id))


async def list_sessions(ctx: Context, request: ChatSessionFilter) -> Page[ChatSession]:
    where = (
        {"persona_id": (await personas.require(ctx, request.persona_id)).id} if request.persona_id else None
    )
    found, cursor = await _sessions(ctx).page(request, where, newest_first=True)
    return Page[ChatSession](items=[_session(each) for each in found], next_cursor=cursor)


async def delete(ctx: Context, session_id: str) -> None:
    if not await _sessions(ctx).delete({"_id": session_id}):
        raise not_found("chat session")
