"""Inputs and results of the `sources` namespace."""

from datetime import datetime
from typing import Annotated

from pydantic import Field

from schemas.base import NOT_BLANK, Input, Name, Output, PageRequest, PersonaId, SourceId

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


class SourceFilter(PageRequest):
    persona_id: PersonaId | None = None
    """Only this persona's sources."""
