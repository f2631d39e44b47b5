"""Inputs and results of the `chat` namespace."""

from datetime import datetime

from schemas.base import ChatSessionId, Input, Name, Output, PageRequest, PersonaId


class ChatSession(Output):
    id: ChatSessionId
    persona_id: PersonaId
    title: Name | None
    created_at: datetime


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
