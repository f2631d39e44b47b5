"""Personas. A key that is bound to one sees no other."""

from typing import NamedTuple, TypeVar

from schemas.base import Page, PageRequest
from schemas.chat import NewPersona, Persona, PersonaUpdate
from schemas.errors import ApiError, not_found
from server.auth.records import PERSONAS
from server.rpc.context import Context
from server.services.admin_transaction import AdminTransaction, ChatTarget, Work, admin_transaction, in_steps
from server.services.chat.cascade import (
    CHAT_MESSAGES,
    CHAT_SESSIONS,
    CHAT_TURNS,
    PASSAGES,
    SOURCES,
    delete_later,
    finish_deletions,
    row_lock,
)
from server.services.keys.lifecycle import revoke_ahead, revoke_all
from server.store.batching.writes import TOUCH
from server.store.database import Document, Session
from server.store.ids import new_id, now
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection, with_id

T = TypeVar("T")

REMEMBERED_CHANGES = 256

declare_index(PERSONAS, "organization_id", "environment", "_id")


class SourceChanges(NamedTuple):
    """A persona's log of changed sources, from which each server learns what to index again."""

    revision: int
    """How many times the persona's sources have changed."""
    latest: list[str]
    """The ids of the last sources to change, oldest first."""

    def since(self, revision: int) -> list[str] | None:
        """Return the sources changed since a revision, or None if the log does not reach back so far."""
        missed = self.revision - revision
        return self.latest[len(self.latest) - missed :] if 0 <= missed <= len(self.latest) else None


def _personas(ctx: Context, session: Session | None = None) -> TenantCollection:
    return ctx.tenant_data(
        PERSONAS, visible={"_id": ctx.persona_id} if ctx.persona_id else None, session=session
    )


def _required(found: Document | None) -> Document:
    if found is None:
        raise not_found("persona")
    return found


def _persona(found: Document | None) -> Persona:
    return Persona.model_validate(with_id(_required(found)))


async def require(ctx: Context, persona_id: str) -> Persona:
    return _persona(await _personas(ctx).get(persona_id))


async def lock(ctx: Context, persona_id: str, session: Session) -> None:
    """Require the persona, and keep it from being deleted until the transaction ends."""
    _persona(await _personas(ctx, session).update({"_id": persona_id}, TOUCH))


async def try_insert_under(ctx: Context, persona_id: str, rows: TenantCollection, row: Document) -> bool:
    """Store a row under a persona, in a batch with other calls' rows. Returns False if nothing was stored."""
    # A write to the persona goes first: an unbroken run of batches could starve it.
    async with row_lock(ctx, persona_id):
        pass
    is_stored = await rows.try_insert_under(_personas(ctx), persona_id, row)
    ctx.runtime.sizes.note(ctx.organization_id)
    return is_stored


async def change_source(ctx: Context, persona_id: str, source_id: str, work: Work[T]) -> T:
    """Run `work` in an admin transaction that writes one of a persona's sources."""
    return await _change(ctx, persona_id, work, source_changed(source_id))


def source_changed(source_id: str) -> Document:
    """Return the update of a persona by which every search index learns that a source has changed."""
    return {
        "$inc": {"revision": 1, "sources_revision": 1},
        "$push": {"changed_sources": {"$each": [source_id], "$slice": -REMEMBERED_CHANGES}},
    }


async def source_changes(ctx: Context, persona_id: str) -> SourceChanges:
    found = _required(await _personas(ctx).get(persona_id))
    return SourceChanges(found.get("sources_revision", 0), found.get("changed_sources", []))


async def _change(ctx: Context, persona_id: str, work: Work[T], operators: Document = TOUCH) -> T:
    async def lock_first(session: Session) -> None:
        _persona(await _personas(ctx, session).update({"_id": persona_id}, operators))

    async with row_lock(ctx, persona_id):
        return await admin_transaction(ctx, work, lock_first)


def _audited(persona: Document) -> Document:
    """Return a persona's audited fields.

    Readers of the log may not see instructions, so it has their revision.
    """
    return {"name": persona["name"], "instructions_version": persona.get("instructions_version", 1)}


def _target(ctx: Context, persona: Document) -> ChatTarget:
    return ChatTarget(persona["_id"], persona["name"], ctx.environment, persona["_id"])


async def filter_by(ctx: Context, persona_id: str | None) -> Document | None:
    """The filter for a list's optional `personaId`."""
    return {"persona_id": (await require(ctx, persona_id)).id} if persona_id else None


async def list_personas(ctx: Context, request: PageRequest) -> Page[Persona]:
    found, cursor = await _personas(ctx).page(request, without=["changed_sources"])
    return Page[Persona](items=[_persona(each) for each in found], next_cursor=cursor)


async def create(ctx: Context, request: NewPersona) -> Persona:
    if ctx.persona_id:
        raise ApiError(
            "CEILING_EXCEEDED", "A key that is bound to a persona cannot make another. Use a wider key."
        )
    document = {"_id": new_id("per"), **dict(request), "created_at": now()}

    async def work(tx: AdminTransaction) -> None:
        await _personas(ctx, tx.session).insert(document)
        tx.record("persona.created", _target(ctx, document), None, _audited(document))

    await admin_transaction(ctx, work)
    return _persona(document)


async def update(ctx: Context, request: PersonaUpdate) -> Persona:
    async def work(tx: AdminTransaction) -> Persona:
        stored = _personas(ctx, tx.session)
        before = _required(await stored.get(request.id))
        given = request.given().items()
        fields = {name: value for name, value in given if name != "id" and value != before.get(name)}
        if not fields:
            return _persona(before)
        if "instructions" in fields:
            fields["instructions_version"] = before.get("instructions_version", 1) + 1
        after = _required(await stored.set(request.id, fields))
        tx.record("persona.updated", _target(ctx, after), _audited(before), _audited(after))
        return _persona(after)

    return await _change(ctx, request.id, work)


async def delete(ctx: Context, persona_id: str) -> None:
    async def work(tx: AdminTransaction) -> Document | None:
        if await revoke_ahead(tx, {"persona_id": persona_id}):
            return None
        persona = _required(await _personas(ctx, tx.session).take(persona_id))
        tx.record("persona.deleted", _target(ctx, persona), _audited(persona), None)
        purged = (SOURCES, CHAT_SESSIONS, CHAT_TURNS, CHAT_MESSAGES, PASSAGES)
        await delete_later(ctx, purged, {"persona_id": persona_id}, tx.session)
        await revoke_all(tx, {"persona_id": persona_id})
        return persona

    await in_steps(lambda: _change(ctx, persona_id, work))
    await finish_deletions(ctx)
