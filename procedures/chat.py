"""The `chat`, `persona` and `sources` namespaces."""

from collections.abc import AsyncIterator
from contextlib import aclosing

from schemas.base import Deleted, Page, PageRequest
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
    NewPersona,
    NewSource,
    Persona,
    PersonaReference,
    PersonaUpdate,
    Source,
    SourceFilter,
    SourceReference,
    SourceSummary,
    SourceUpdate,
)
from schemas.source_files import FileContents, UploadedFile
from server.rpc.context import Context
from server.rpc.declare.router import Router
from server.rpc.streams import StreamContext
from server.services.chat import answering, messages, personas, sessions, sources
from server.services.chat.files.reader import read_file

_AT_THE_CAP = "STORAGE_LIMIT_REACHED"

chat_router = Router("chat")


@chat_router.mutation("createSession", scope="chat", errors=["NOT_FOUND", _AT_THE_CAP])
async def create_session(ctx: Context, params: NewChatSession) -> ChatSession:
    """Start a conversation with a persona."""
    return await sessions.create(ctx, params)


@chat_router.query("listSessions", scope="chat", heavy=True, errors=["NOT_FOUND"])
async def list_sessions(ctx: Context, params: ChatSessionFilter) -> Page[ChatSession]:
    """Conversations, newest first. A member's key sees only its own."""
    return await sessions.list_sessions(ctx, params)


@chat_router.query("getSession", scope="chat", errors=["NOT_FOUND"])
async def get_session(ctx: Context, params: ChatSessionReference) -> ChatSession:
    """One conversation."""
    return await sessions.require(ctx, params.session_id)


@chat_router.mutation("deleteSession", scope="chat", grows=False, errors=["NOT_FOUND"])
async def delete_session(ctx: Context, params: ChatSessionReference) -> Deleted:
    """Delete a conversation and its messages."""
    await sessions.delete(ctx, params.session_id)
    return Deleted()


@chat_router.query("listMessages", scope="chat", heavy=True, errors=["NOT_FOUND"])
async def list_messages(ctx: Context, params: ChatMessageFilter) -> Page[ChatMessage]:
    """A conversation's messages, oldest first. Each of the user's is followed by its answer."""
    return await messages.list_messages(ctx, params)


@chat_router.mutation(
    "sendMessage", scope="chat", errors=["NOT_FOUND", "QUOTA_EXCEEDED", "MODEL_FAILED", _AT_THE_CAP]
)
async def send_message(ctx: Context, params: NewMessage) -> Answer:
    """Send a message and get the persona's answer. Both are stored, or neither."""
    return await answering.send(ctx, params)


@chat_router.subscription(
    "streamMessage", scope="chat", errors=["NOT_FOUND", "QUOTA_EXCEEDED", "MODEL_FAILED", _AT_THE_CAP]
)
async def stream_message(ctx: StreamContext, params: NewMessage) -> AsyncIterator[AnswerText | AnswerDone]:
    """Send a message and get the answer as it is written: `text` events, then `done` with all of it."""
    async with aclosing(answering.stream(ctx, params)) as events:
        async for event in events:
            yield event


persona_router = Router("persona")


@persona_router.query("list", scope="personas:read", heavy=True)
async def list_personas(ctx: Context, params: PageRequest) -> Page[Persona]:
    """The personas that the caller can reach, oldest first."""
    return await personas.list_personas(ctx, params)


@persona_router.query("get", scope="personas:read", errors=["NOT_FOUND"])
async def get_persona(ctx: Context, params: PersonaReference) -> Persona:
    """One persona."""
    return await personas.require(ctx, params.id)


@persona_router.mutation(
    "create",
    scope="personas:write",
    useful_to=lambda caller: not caller.persona_id,
    errors=["CEILING_EXCEEDED", _AT_THE_CAP],
)
async def create_persona(ctx: Context, params: NewPersona) -> Persona:
    """Make a persona to chat with."""
    return await personas.create(ctx, params)


@persona_router.mutation("update", scope="personas:write", errors=["NOT_FOUND", _AT_THE_CAP])
async def update_persona(ctx: Context, params: PersonaUpdate) -> Persona:
    """Change a persona. An absent field stays, and null clears."""
    return await personas.update(ctx, params)


@persona_router.mutation("delete", scope="personas:write", grows=False, errors=["NOT_FOUND"])
async def delete_persona(ctx: Context, params: PersonaReference) -> Deleted:
    """Delete a persona with all that belongs to it, and revoke the keys that are bound to it."""
    await personas.delete(ctx, params.id)
    return Deleted()


sources_router = Router("sources")


@sources_router.query("list", scope="sources:read", heavy=True, errors=["NOT_FOUND"])
async def list_sources(ctx: Context, params: SourceFilter) -> Page[SourceSummary]:
    """Sources without their text, oldest first."""
    return await sources.list_sources(ctx, params)


@sources_router.query("get", scope="sources:read", heavy=True, errors=["NOT_FOUND"])
async def get_source(ctx: Context, params: SourceReference) -> Source:
    """One source, with its text."""
    return await sources.require(ctx, params.id)


@sources_router.mutation("create", scope="sources:write", heavy=True, errors=["NOT_FOUND", _AT_THE_CAP])
async def create_source(ctx: Context, params: NewSource) -> Source:
    """Give a persona a text to answer from. It can be found as soon as this returns."""
    return await sources.create(ctx, params)


@sources_router.mutation("update", scope="sources:write", heavy=True, errors=["NOT_FOUND", _AT_THE_CAP])
async def update_source(ctx: Context, params: SourceUpdate) -> Source:
    """Change a source's title or text. An absent field stays. Answers already given keep their citations."""
    return await sources.update(ctx, params)


@sources_router.mutation(
    "readFile", scope="sources:write", grows=False, heavy=True, takes_file=True, errors=["FILE_UNREADABLE"]
)
async def read_source_file(ctx: Context, params: UploadedFile) -> FileContents:
    """Get the text of a text, Markdown or PDF file, to pass to `sources.create`. It stores nothing."""
    return await read_file(ctx, params)


@sources_router.mutation("delete", scope="sources:write", grows=False, errors=["NOT_FOUND"])
async def delete_source(ctx: Context, params: SourceReference) -> Deleted:
    """Delete a source. Answers that were already given keep their citations."""
    await sources.delete(ctx, params.id)
    return Deleted()
