"""Inputs and results of the `persona` namespace."""

from datetime import datetime
from typing import Annotated

from pydantic import Field

from schemas.base import Input, Name, Output, PersonaId, absent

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
