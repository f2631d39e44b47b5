"""A persona's sources, and the search through their passages."""

import asyncio

from schemas.base import Page
from schemas.chat import Citation, NewSource, Source, SourceFilter, SourceSummary, SourceUpdate
from schemas.errors import not_found
from server.rpc.context import Context
from server.services.admin_transaction import AdminTransaction, ChatTarget
from server.services.chat import passages, personas
from server.services.chat.cascade import PASSAGES, SOURCES
from server.store.database import Document, Session
from server.store.ids import new_id, now
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection, with_id

BEST_PASSAGES = 4

declare_index(SOURCES, "organization_id", "environment", "_id")
declare_index(SOURCES, "organization_id", "environment", "persona_id", "_id")
declare_index(PASSAGES, "organization_id", "environment", "persona_id", "source_id")


def _sources(ctx: Context, session: Session | None = None) -> TenantCollection:
    visible = {"persona_id": ctx.persona_id} if ctx.persona_id else None
    return ctx.tenant_data(SOURCES, visible=visible, session=session)


def _source(found: Document | None) -> Source:
    return Source.model_validate(with_id(_required(found)))


def _required(found: Document | None) -> Document:
    if found is None:
        raise not_found("source")
    return found


def _passages(ctx: Context, source: Document, session: Session) -> TenantCollection:
    own = {"persona_id": source["persona_id"], "source_id": source["_id"]}
    return ctx.tenant_data(PASSAGES, visible=own, session=session)


def passage_rows(source: Document, cut: list[passages.Passage]) -> list[Document]:
    """Return a source's passages as they are stored. Those of older releases have no `version`."""
    shared = {"persona_id": source["persona_id"], "source_id": source["_id"], "title": source["title"]}
    return [
        {"_id": f"{source['_id']}/{at:04}", **shared, **passage._asdict(), "version": 2}
        for at, passage in enumerate(cut)
    ]


async def _add_passages(
    ctx: Context, source: Document, cut: list[passages.Passage], session: Session
) -> None:
    if rows := passage_rows(source, cut):
        await _passages(ctx, source, session).insert(*rows)


def _audited(source: Document) -> Document:
    """An event holds none of the text, so a number shows that it changed."""
    shown = {name: source[name] for name in ("persona_id", "title", "characters")}
    return shown | {"text_version": source.get("text_version", 1)}


def _target(ctx: Context, source: Document) -> ChatTarget:
    return ChatTarget(source["_id"], source["title"], ctx.environment, source["persona_id"])


async def _persona_of(ctx: Context, source_id: str) -> str:
    found = await _sources(ctx).find({"_id": source_id}, without=["text"])
    return str(_required(found[0] if found else None)["persona_id"])


async def create(ctx: Context, request: NewSource) -> Source:
    source_id = new_id("src")
    source = {"_id": source_id, **dict(request), "characters": len(request.text), "created_at": now()}
    # In a thread, since a text of very many short lines would hold up other calls.
    cut = await asyncio.to_thread(passages.split, request.text)

    async def work(tx: AdminTransaction) -> None:
        await _sources(ctx, tx.session).insert(source)
        await _add_passages(ctx, source, cut, tx.session)
        tx.record("source.created", _target(ctx, source), None, _audited(source))

    await personas.change_source(ctx, request.persona_id, source_id, work)
    return _source(source)


async def update(ctx: Context, request: SourceUpdate) -> Source:
    given = {name: value for name, value in request.given().items() if name != "id"}
    cut = await asyncio.to_thread(passages.split, given.get("text", ""))

    async def work(tx: AdminTransaction) -> Document:
        before = _required(await _sources(ctx, tx.session).get(request.id))
        fields = {name: value for name, value in given.items() if value != before[name]}
        if not fields:
            return before
        stored = _passages(ctx, before, tx.session)
        if "text" in fields:
            fields |= {"characters": len(fields["text"]), "text_version": before.get("text_version", 1) + 1}
            await stored.delete({})
            await _add_passages(ctx, before | fields, cut, tx.session)
        else:
            await stored.update_all({}, {"$set": fields})
        after = _required(await _sources(ctx, tx.session).set(request.id, fields))
        tx.record("source.updated", _target(ctx, after), _audited(before), _audited(after))
        return after

    return _source(await personas.change_source(ctx, await _persona_of(ctx, request.id), request.id, work))


async def require(ctx: Context, source_id: str) -> Source:
    return _source(await _sources(ctx).get(source_id))


async def list_sources(ctx: Context, request: SourceFilter) -> Page[SourceSummary]:
    where = await personas.filter_by(ctx, request.persona_id)
    found, cursor = await _sources(ctx).page(request, where, without=["text"])
    items = [SourceSummary.model_validate(with_id(each)) for each in found]
    return Page[SourceSummary](items=items, next_cursor=cursor)


async def delete(ctx: Context, source_id: str) -> None:
    async def work(tx: AdminTransaction) -> None:
        source = _required(await _sources(ctx, tx.session).take(source_id))
        await _passages(ctx, source, tx.session).delete({})
        tx.record("source.deleted", _target(ctx, source), _audited(source), None)

    await personas.change_source(ctx, await _persona_of(ctx, source_id), source_id, work)


async def search(ctx: Context, persona_id: str, message: str) -> list[Citation]:
    """The passages that match `message` best, best first."""
    # Imported here, so that a process that never searches spends no time or memory on NumPy.
    from server.services.chat.search.searcher import searcher_of

    found = await searcher_of(ctx.runtime).search(ctx, persona_id, message, BEST_PASSAGES)
    return [Citation.model_validate(each) for each in found]
