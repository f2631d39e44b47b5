from schemas.base import Deleted, Page
from schemas.sources import NewSource, Source, SourceFilter, SourceReference, SourceSummary
from server.rpc.context import Context
from server.rpc.router import Router
from server.services import sources

router = Router("sources")


@router.query("list", scope="sources:read", errors=["NOT_FOUND"])
async def list_sources(ctx: Context, params: SourceFilter) -> Page[SourceSummary]:
    """Sources without their text, oldest first."""
    return await sources.list_sources(ctx, params)


@router.query("get", scope="sources:read", errors=["NOT_FOUND"])
async def get_source(ctx: Context, params: SourceReference) -> Source:
    """One source, with its text."""
    return await sources.require(ctx, params.id)


@router.mutation("create", scope="sources:write", errors=["NOT_FOUND"])
async def create_source(ctx: Context, params: NewSource) -> Source:
    """Give a persona a text to answer from. It can be found as soon as this returns."""
    return await sources.create(ctx, params)


@router.mutation("delete", scope="sources:write", errors=["NOT_FOUND"])
async def delete_source(ctx: Context, params: SourceReference) -> Deleted:
    """Delete a source. Answers that were already given keep their citations."""
    await sources.delete(ctx, params.id)
    return Deleted()
