"""Personas. A key that is bound to one sees no other."""

from schemas.base import Page, PageRequest
from schemas.chat import NewPersona, Persona, PersonaUpdate
from schemas.errors import ApiError, not_found
from server.auth.records import PERSONAS
from server.rpc.context import Context
from server.services.change import Change, make_change
from server.services.chat.cascade import (
    CHAT_MESSAGES,
    CHAT_SESSIONS,
    CHAT_TURNS,
    PASSAGES,
    SOURCES,
    TOUCH,
    delete_later,
    finish_deletions,
    row_lock,
)
from server.services.keys.lifecycle import revoke_all
from server.store.database import Document, Session
from server.store.ids import new_id, now
from server.store.indexes import declare_index
from server.store.tenant import TenantCollection, with_id

declare_index(PERSONAS, "organization_id", "environment", "_id")


def _personas(ctx: Context, session: Session | None = None) -> TenantCollection:
    return ctx.tenant_data(
        PERSONAS, visible={"_id": ctx.persona_id} if ctx.persona_id else None, session=session
    )


def _persona(found: Document | None) -> Persona:
    if found is None:
        raise not_found("persona")
    return Persona.model_validate(with_id(found))


async def require(ctx: Context, persona_id: str) -> Persona:
    return _persona(await _personas(ctx).get(persona_id))


async def lock(ctx: Context, persona_id: str, session: Session) -> None:
    """Require the persona, and keep it from being deleted until the transaction ends."""
    _persona(await _personas(ctx, session).update({"_id": persona_id}, TOUCH))


async def filter_by(ctx: Context, persona_id: str | None) -> Document | None:
    """The filter for a list's optional `personaId`."""
    return {"persona_id": (await require(ctx, persona_id)).id} if persona_id else None


async def list_personas(ctx: Context, request: PageRequest) -> Page[Persona]:
    found, cursor = await _personas(ctx).page(request)
    return Page[Persona](items=[_persona(each) for each in found], next_cursor=cursor)


async def create(ctx: Context, request: NewPersona) -> Persona:
    if ctx.persona_id:
        raise ApiError(
            "CEILING_EXCEEDED", "A key that is bound to a persona cannot make another. Use a wider key."
        )
    document = {"_id": new_id("per"), **dict(request), "created_at": now()}
    await _personas(ctx).insert(document)
    return _persona(document)


async def update(ctx: Context, request: PersonaUpdate) -> Persona:
    fields = request.given()
    return _persona(await _personas(ctx).set(fields.pop("id"), fields))


async def delete(ctx: Context, persona_id: str) -> None:
    async def work(change: Change) -> None:
        if not await _personas(ctx, change.session).delete({"_id": persona_id}):
            raise not_found("persona")
        swept = (SOURCES, CHAT_SESSIONS, CHAT_TURNS, CHAT_MESSAGES, PASSAGES)
        await delete_later(ctx, swept, {"persona_id": persona_id}, change.session)
        await revoke_all(change, {"persona_id": persona_id})

    async with row_lock(ctx, persona_id):
        await make_change(
            ctx, work, lambda session: _personas(ctx, session).update({"_id": persona_id}, TOUCH)
        )
    await finish_deletions(ctx)
