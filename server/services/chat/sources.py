"""A persona's sources, and the search through their passages."""

from schemas.base import Page
from schemas.chat import Citation, NewSource, Source, SourceFilter, SourceSummary, SourceUpdate
from schemas.errors import not_found
from server.rpc.context import Context
from server.services.chat import passages, personas
from server.services.chat.cascade import PASSAGES, SOURCES, run_serialized
from server.store.database import Session
from server.store.ids import new_id, now
from server.store.indexes import declare_index
from server.store.tenant import TenantCollection, with_id

BEST_PASSAGES = 4

declare_index(SOURCES, "organization_id", "environment", "_id")
declare_index(SOURCES, "organization_id", "environment", "persona_id", "_id")
declare_index(PASSAGES, "organization_id", "environment", "persona_id", "source_id")
# MongoDB refuses a search of this index that does not name all three of its leading fields.
declare_index(PASSAGES, "organization_id", "environment", "persona_id", ("title", "text"), ("text", "text"))


def _sources(ctx: Context, session: Session | None = None) -> TenantCollection:
    visible = {"persona_id": ctx.persona_id} if ctx.persona_id else None
    return ctx.tenant_data(SOURCES, visible=visible, session=session)


async def create(ctx: Context, request: NewSource) -> Source:
    source_id = new_id("src")
    shared = {"persona_id": request.persona_id, "source_id": source_id, "title": request.title}
    rows = [
        {"_id": f"{source_id}/{index:04}", **shared, "text": text}
        for index, text in enumerate(passages.split(request.text))
    ]
    source = {"_id": source_id, **dict(request), "characters": len(request.text), "created_at": now()}

    async def work(session: Session) -> None:
        await personas.lock(ctx, request.persona_id, session)
        await _sources(ctx, session).insert(source)
        await ctx.tenant_data(PASSAGES, session=session).insert(*rows)

    await run_serialized(ctx, request.persona_id, work)
    return Source.model_validate(with_id(source))


async def update(ctx: Context, request: SourceUpdate) -> Source:
    fields = request.given()
    source_id = fields.pop("id")
    if "text" in fields:
        fields["characters"] = len(fields["text"])

    async def work(session: Session) -> Source:
        found = await _sources(ctx, session).set(source_id, fields)
        if found is None:
            raise not_found("source")
        await personas.lock(ctx, found["persona_id"], session)
        shared = {"persona_id": found["persona_id"], "source_id": source_id}
        rows = [
            {"_id": f"{source_id}/{index:04}", **shared, "title": found["title"], "text": text}
            for index, text in enumerate(passages.split(found["text"]))
        ]
        await ctx.tenant_data(PASSAGES, session=session).delete(shared)
        await ctx.tenant_data(PASSAGES, session=session).insert(*rows)
        return Source.model_validate(with_id(found))

    return await run_serialized(ctx, source_id, work)


async def require(ctx: Context, source_id: str) -> Source:
    found = await _sources(ctx).get(source_id)
    if found is None:
        raise not_found("source")
    return Source.model_validate(with_id(found))


async def list_sources(ctx: Context, request: SourceFilter) -> Page[SourceSummary]:
    where = await personas.filter_by(ctx, request.persona_id)
    found, cursor = await _sources(ctx).page(request, where, without=["text"])
    items = [SourceSummary.model_validate(with_id(each)) for each in found]
    return Page[SourceSummary](items=items, next_cursor=cursor)


async def delete(ctx: Context, source_id: str) -> None:
    async def work(session: Session) -> None:
        source = await _sources(ctx, session).take(source_id)
        if source is None:
            raise not_found("source")
        where = {"persona_id": source["persona_id"], "source_id": source_id}
        await ctx.tenant_data(PASSAGES, session=session).delete(where)

    await run_serialized(ctx, source_id, work)


async def search(ctx: Context, persona_id: str, message: str) -> list[Citation]:
    """The passages that match `message` best, best first."""
    found = await ctx.tenant_data(PASSAGES).aggregate(
        {"persona_id": persona_id, "$text": {"$search": passages.search_words(message)}},
        [{"$sort": {"score": {"$meta": "textScore"}, "_id": 1}}, {"$limit": BEST_PASSAGES}],
    )
    return [Citation.model_validate(each) for each in found]
