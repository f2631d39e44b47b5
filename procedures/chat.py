from collections.abc import AsyncIterator
from contextlib import aclosing

from schemas.base import Deleted, Page
from schemas.chat import (
    Answer,
    AnswerDone,
    AnswerText,
    ChatMessage,
    ChatMessageFilter,
    ChatSession,
    ChatSessionFilter,
    ChatSessionReference,
    NewChatSession,
    NewMessage,
)
from server.chat import answering
from server.rpc.context import Context
from server.rpc.router import Router
from server.rpc.streams import StreamContext
from server.services import chat_messages, chat_sessions

chat = Router("chat")


@chat.mutation("createSession", scope="chat", errors=["NOT_FOUND"])
async def create_session(ctx: Context, params: NewChatSession) -> ChatSession:
    """Start a conversation with a persona."""
    return await chat_sessions.create(ctx, params)


@chat.query("listSessions", scope="chat", errors=["NOT_FOUND"])
async def list_sessions(ctx: Context, params: ChatSessionFilter) -> Page[ChatSession]:
    """Conversations, newest first. A member's key sees only its own."""
    return await chat_sessions.list_sessions(ctx, params)


@chat.query("getSession", scope="chat", errors=["NOT_FOUND"])
async def get_session(ctx: Context, params: ChatSessionReference) -> ChatSession:
    """One conversation."""
    return await chat_sessions.require(ctx, params.session_id)


@chat.mutation("deleteSession", scope="chat", errors=["NOT_FOUND"])
async def delete_session(ctx: Context, params: ChatSessionReference) -> Deleted:
    """Delete a conversation and its messages."""
    await chat_sessions.delete(ctx, params.session_id)
    return Deleted()


@chat.query("listMessages", scope="chat", errors=["NOT_FOUND"])
async def list_messages(ctx: Context, params: ChatMessageFilter) -> Page[ChatMessage]:
    """A conversation's messages, oldest first. Each of the user's is followed by its answer."""
    return await chat_messages.list_messages(ctx, params)


@chat.mutation("sendMessage", scope="chat", errors=["NOT_FOUND", "QUOTA_EXCEEDED", "MODEL_FAILED"])
async def send_message(ctx: Context, params: NewMessage) -> Answer:
    """Send a message and get the persona's answer. Both are stored, or neither."""
    return await answering.send(ctx, params)


@chat.subscription("streamMessage", scope="chat", errors=["NOT_FOUND", "QUOTA_EXCEEDED", "MODEL_FAILED"])
async def stream_message(ctx: StreamContext, params: NewMessage) -> AsyncIterator[AnswerText | AnswerDone]:
    """Send a message and get the answer as it is written: `text` events, then `done` with all of it."""
    async with aclosing(answering.stream(ctx, params)) as events:
        async for event in events:
            yield event
