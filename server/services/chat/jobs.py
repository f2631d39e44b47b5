"""The recurring job that cuts the sources of older releases into passages again."""

import asyncio
import logging
from datetime import datetime
from functools import partial

from server.auth.records import PERSONAS
from server.jobs.recurring import Recurring
from server.jobs.sizes import mark_stale
from server.services.chat import passages
from server.services.chat.cascade import PASSAGES, SOURCES
from server.services.chat.personas import source_changed
from server.services.chat.sources import passage_rows
from server.store.database import Database, Document, Session
from server.store.ids import now
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection
from server.store.transactions import Conflict, in_transaction

log = logging.getLogger(__name__)

declare_index(PASSAGES, "version")

_PASSAGES_A_RUN = 1000
_OF_A_SOURCE = ("organization_id", "environment", "persona_id", "source_id")


def chat_jobs(database: Database) -> list[Recurring]:
    # It recurs, since servers of an older release may store sources during a deploy.
    return [Recurring("old-passages", lambda _: recut_old_sources(database), 60, starts_at_once=True)]


async def recut_old_sources(database: Database) -> datetime | None:
    old = database[PASSAGES].find({"version": None}, _OF_A_SOURCE, limit=_PASSAGES_A_RUN)
    found = await old.to_list(None)
    for passage in {each["source_id"]: each for each in found}.values():
        try:
            await in_transaction(database, partial(_recut, database, passage))
        except Conflict:
            log.warning("the source %s is busy, and will be cut again later", passage["source_id"])
    await mark_stale(database, {each["organization_id"] for each in found})
    return now() if len(found) == _PASSAGES_A_RUN else None


async def _recut(database: Database, passage: Document, session: Session) -> None:
    """Replace the passages of one source. Answers hold copies of what they cite, so none changes."""
    tenant = {name: passage[name] for name in ("organization_id", "environment")}
    personas, sources, stored = (
        TenantCollection(database[name], tenant, session=session) for name in (PERSONAS, SOURCES, PASSAGES)
    )
    own = {name: passage[name] for name in ("persona_id", "source_id")}
    # Writing the persona tells the search indexes, and conflicts with any other change to the source.
    persona = await personas.update({"_id": own["persona_id"]}, source_changed(own["source_id"]))
    source = await sources.get(own["source_id"])
    await stored.delete(own)
    if (
        persona
        and source
        and (rows := passage_rows(source, await asyncio.to_thread(passages.split, source["text"])))
    ):
        await stored.insert(*rows)
