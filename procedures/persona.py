from schemas.base import Deleted, Page, PageRequest
from schemas.personas import NewPersona, Persona, PersonaReference, PersonaUpdate
from server.rpc.context import Context
from server.rpc.router import Router
from server.services import personas

persona = Router("persona")


@persona.query("list", scope="personas:read")
async def list_personas(ctx: Context, params: PageRequest) -> Page[Persona]:
    """The personas that the caller can reach, oldest first."""
    return await personas.list_personas(ctx, params)


@persona.query("get", scope="personas:read", errors=["NOT_FOUND"])
async def get_persona(ctx: Context, params: PersonaReference) -> Persona:
    """One persona."""
    return await personas.require(ctx, params.id)


@persona.mutation("create", scope="personas:write", errors=["CEILING_EXCEEDED"])
async def create_persona(ctx: Context, params: NewPersona) -> Persona:
    """Make a persona to chat with."""
    return await personas.create(ctx, params)


@persona.mutation("update", scope="personas:write", errors=["NOT_FOUND"])
async def update_persona(ctx: Context, params: PersonaUpdate) -> Persona:
    """Change a persona. An absent field stays, and null clears."""
    return await personas.update(ctx, params)


@persona.mutation("delete", scope="personas:write", errors=["NOT_FOUND"])
async def delete_persona(ctx: Context, params: PersonaReference) -> Deleted:
    """Delete a persona with all that belongs to it, and revoke the keys that are bound to it."""
    await personas.delete(ctx, params.id)
    return Deleted()
