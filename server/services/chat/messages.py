"""The messages of a chat session. They are stored in pairs: a message, then its answer."""

import secrets
from datetime import timedelta

from schemas.base import Page
from schemas.chat import ChatMessage, ChatMessageFilter, ChatSession
from schemas.errors import not_found
from server.rpc.context import Context
from server.services.chat import sessions
from server.services.chat.cascade import CHAT_MESSAGES
from server.services.chat.model import PromptMessage
from server.services.chat.prompt import HISTORY_MESSAGES
from server.services.chat.sessions import belonging_to
from server.store.database import Document, Session
from server.store.ids import first_id_at, now
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection, with_id

_TICK = timedelta(milliseconds=1)

declare_index(CHAT_MESSAGES, "organization_id", "environment", "persona_id", "session_id", "_id")


def _messages(ctx: Context, chat: ChatSession, session: Session | None = None) -> TenantCollection:
    return ctx.tenant_data(CHAT_MESSAGES, visible=belonging_to(chat), session=session)


def shown(ctx: Context, message: Document) -> Document:
    """A stored message as this caller may read it."""
    hidden = {} if ctx.caller.holds("sources:read") else {"text": None}
    return {**with_id(message), "citations": [each | hidden for each in message["citations"]]}


async def append(
    ctx: Context, chat: ChatSession, message: str, answer: Document, session: Session
) -> Document:
    """Store a message and its answer, and return the answer as stored."""
    await sessions.lock(ctx, chat.id, session)
    messages = _messages(ctx, chat, session)
    # Ids give the order, so they must rise even where another process's clock is ahead.
    last = await messages.find(limit=1, newest_first=True)
    moment = max(now(), last[0]["created_at"] + _TICK) if last else now()
    pair = [
        {"role": "user", "content": message, "mode": None, "citations": [], "created_at": moment},
        {"role": "assistant", **answer, "created_at": moment + _TICK},
    ]
    for each in pair:
        each.update(belonging_to(chat), _id=first_id_at("msg", each["created_at"]) + secrets.token_hex(6))
    await messages.insert(*pair)
    return pair[1]


async def require(ctx: Context, chat: ChatSession, message_id: str) -> Document:
    found = await _messages(ctx, chat).get(message_id)
    if found is None:
        raise not_found("chat session")
    return found


async def history(ctx: Context, chat: ChatSession) -> list[PromptMessage]:
    latest = await _messages(ctx, chat).find(limit=HISTORY_MESSAGES, newest_first=True)
    return [PromptMessage(role=each["role"], content=each["content"]) for each in reversed(latest)]


async def list_messages(ctx: Context, request: ChatMessageFilter) -> Page[ChatMessage]:
    chat = await sessions.require(ctx, request.session_id)
    found, cursor = await _messages(ctx, chat).page(request)
    items = [ChatMessage.model_validate(shown(ctx, each)) for each in found]
    return Page[ChatMessage](items=items, next_cursor=cursor)
