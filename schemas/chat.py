"""Inputs and results of the `chat`, `persona` and `sources` namespaces."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import Field

from schemas.base import (
    NOT_BLANK,
    ChatMessageId,
    ChatSessionId,
    Input,
    Name,
    Output,
    PageRequest,
    PersonaId,
    SourceId,
    absent,
)

Mode = Literal["model", "retrieval"]


class ChatSession(Output):
    id: ChatSessionId
    persona_id: PersonaId
    title: Name | None
    created_at: datetime
    subject: str | None = None
    """That of the token which started it."""


class NewChatSession(Input):
    persona_id: PersonaId
    """The persona to talk to."""
    title: Name | None = None
    """A label for people."""


class ChatSessionReference(Input):
    session_id: ChatSessionId
    """The session's id."""


class ChatSessionFilter(PageRequest):
    persona_id: PersonaId | None = None
    """Only sessions with this persona."""


class ChatMessageFilter(PageRequest, ChatSessionReference):
    pass


class NewMessage(ChatSessionReference):
    message: Annotated[
        str, Field(min_length=1, max_length=8000, examples=["How long do refunds take?"]), NOT_BLANK
    ]
    """What to say, up to 8,000 characters."""
    idempotency_key: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """For a day, a repeat of this message with the same value gets the first answer and is not charged."""


class Citation(Output):
    source_id: SourceId
    title: Name
    text: str | None
    """The passage. Null for a caller without the scope sources:read."""


class TokenUsage(Output):
    """The provider's own counts. One that it did not give is null."""

    prompt_tokens: int | None
    completion_tokens: int | None
    """With those of the model's thoughts."""


class Answer(Output):
    id: ChatMessageId
    content: str
    mode: Mode
    """`model`: a language model wrote it. `retrieval`: it is the matching passages as they stand."""
    citations: list[Citation]
    """The passages that the answer was made from, best match first."""
    truncated: bool = False
    """Whether the model ran out of tokens, so that `content` stops short."""
    usage: TokenUsage | None = None
    """Null unless a model wrote it and its provider gave counts."""


class AnswerText(Output):
    """The next piece of an answer."""

    type: Literal["text"] = "text"
    text: str


class AnswerDone(Answer):
    """The last event: the whole answer, now stored."""

    type: Literal["done"] = "done"


class ChatMessage(Output):
    id: ChatMessageId
    session_id: ChatSessionId
    role: Literal["user", "assistant"]
    content: str
    mode: Mode | None
    """Null for a user's message."""
    citations: list[Citation]
    created_at: datetime
    truncated: bool = False
    """Whether the model ran out of tokens, so that `content` stops short."""
    usage: TokenUsage | None = None
    """Null unless a model wrote it and its provider gave counts."""


Instructions = Annotated[str, Field(max_length=20_000, examples=["Answer briefly, from the sources."])]


class Persona(Output):
    id: PersonaId
    name: Name
    instructions: Instructions | None
    created_at: datetime


class NewPersona(Input):
    name: Name
    """The persona's name."""
    instructions: Instructions | None = None
    """How the persona should answer."""


class PersonaReference(Input):
    id: PersonaId
    """The persona's id."""


class PersonaUpdate(PersonaReference):
    name: Name = absent()
    """The persona's name."""
    instructions: Instructions | None = absent()
    """How the persona should answer."""


SourceText = Annotated[
    str, Field(min_length=1, max_length=200_000, examples=["Refunds take five working days."])
]


class SourceSummary(Output):
    id: SourceId
    persona_id: PersonaId
    title: Name
    characters: int
    """The length of its text."""
    created_at: datetime


class Source(SourceSummary):
    text: SourceText


class NewSource(Input):
    persona_id: PersonaId
    """The persona that answers from it."""
    title: Name
    """Shown in citations, and searched along with the text."""
    text: Annotated[SourceText, NOT_BLANK]
    """Plain text, up to 200,000 characters."""


class SourceReference(Input):
    id: SourceId
    """The source's id."""


class SourceUpdate(SourceReference):
    title: Name = absent()
    """Shown in citations, and searched along with the text."""
    text: Annotated[SourceText, NOT_BLANK] = absent()
    """Plain text, up to 200,000 characters. It replaces the whole text."""


class SourceFilter(PageRequest):
    persona_id: PersonaId | None = None
    """Only this persona's sources."""
