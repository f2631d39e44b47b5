from schemas.base import Deleted, Page
from schemas.chat import ChatSession, ChatSessionFilter, ChatSessionReference, NewChatSession
from server.rpc.context import Context
from server.rpc.router import Router
from server.services import chat_sessions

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
    """Delete a conversation."""
    await chat_sessions.delete(ctx, params.session_id)
    return Deleted()
