"""Chat sessions. A caller sees only those of its member, its persona and its subject, where it has one."""

from schemas.base import Page
from schemas.chat import ChatSession, ChatSessionFilter, NewChatSession
from schemas.errors import not_found
from server.rpc.context import Context
from server.services.chat import personas
from server.services.chat.cascade import (
    CHAT_MESSAGES,
    CHAT_SESSIONS,
    CHAT_TURNS,
    delete_later,
    finish_deletions,
    run_serialized,
)
from server.store.batching.writes import TOUCH
from server.store.database import Document, Session
from server.store.ids import new_id, now
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection, with_id

declare_index(CHAT_SESSIONS, "organization_id", "environment", "_id")
declare_index(CHAT_SESSIONS, "organization_id", "environment", "persona_id", "_id")
declare_index(CHAT_SESSIONS, "organization_id", "environment", "started_by", "_id")
declare_index(CHAT_SESSIONS, "organization_id", "environment", "subject", "_id")


def _starter(ctx: Context) -> str | None:
    """Who a chat session belongs to: the member if there is one, so that it outlasts a change of key."""
    return ctx.owner_id or ctx.key_id


def _sessions(ctx: Context, session: Session | None = None) -> TenantCollection:
    visible: Document = {"persona_id": ctx.persona_id} if ctx.persona_id else {}
    if ctx.role == "member":
        visible["started_by"] = _starter(ctx)
    if ctx.subject:
        visible["subject"] = ctx.subject
    return ctx.tenant_data(CHAT_SESSIONS, visible=visible, session=session)


def _session(found: Document | None) -> ChatSession:
    if found is None:
        raise not_found("chat session")
    return ChatSession.model_validate(with_id(found))


def belonging_to(chat: ChatSession) -> Document:
    """The fields that tie a row to `chat`."""
    return {"persona_id": chat.persona_id, "session_id": chat.id}


async def create(ctx: Context, request: NewChatSession) -> ChatSession:
    origin = {"started_by": _starter(ctx), "subject": ctx.subject, "created_at": now()}
    document = {"_id": new_id("ses"), **dict(request), **origin}

    async def work(session: Session) -> None:
        await personas.lock(ctx, request.persona_id, session)
        await _sessions(ctx, session).insert(document)

    if not await personas.try_insert_under(ctx, request.persona_id, _sessions(ctx), document):
        await run_serialized(ctx, request.persona_id, work)
    return _session(document)


async def require(ctx: Context, session_id: str) -> ChatSession:
    return _session(await _sessions(ctx).get(session_id))


async def lock(ctx: Context, session_id: str, session: Session) -> None:
    """Require the chat session, and keep it from being deleted until the transaction ends."""
    _session(await _sessions(ctx, session).update({"_id": session_id}, TOUCH))


async def list_sessions(ctx: Context, request: ChatSessionFilter) -> Page[ChatSession]:
    where = await personas.filter_by(ctx, request.persona_id)
    found, cursor = await _sessions(ctx).page(request, where, newest_first=True)
    return Page[ChatSession](items=[_session(each) for each in found], next_cursor=cursor)


async def delete(ctx: Context, session_id: str) -> None:
    async def work(session: Session) -> None:
        chat = _session(await _sessions(ctx, session).take(session_id))
        await delete_later(ctx, (CHAT_TURNS, CHAT_MESSAGES), belonging_to(chat), session)

    await run_serialized(ctx, session_id, work)
    await finish_deletions(ctx)
