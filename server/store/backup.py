"""A whole database in one file: gzip over a run of BSON documents, a header and then rows."""

import contextlib
import gzip
import time
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, cast

import bson
from bson.errors import BSONError
from pymongo.errors import OperationFailure

from server.settings import SetupError
from server.store.database import Database, Document
from server.store.identity import IDENTITY, RESTORED
from server.store.indexes.registry import build_missing, indexed_collections
from server.store.migrations import RESTORING, Migration, format_version, require_known_format
from server.store.private_file import private_file

_MAGIC = "tenantrpc backup"
_INSERTED_TOGETHER = 1000
_SNAPSHOT_TOO_OLD = 239
_SNAPSHOT_UNAVAILABLE = 246
_PAUSES_SECONDS = (0, 0.25, 1, 2)


def write_backup(database: Database, path: Path) -> int:
    """Write every document to `path`, and return how many.

    All are read at one instant, so a server may be running. An instant that MongoDB cannot serve is given
    up for a later one.
    """
    for pause in _PAUSES_SECONDS:
        time.sleep(pause)
        try:
            return _write_snapshot(database, path)
        except OperationFailure as error:
            if error.code == _SNAPSHOT_TOO_OLD:
                raise SetupError(
                    "The backup took longer than MongoDB keeps a snapshot, so no file was written. Raise "
                    "MongoDB's minSnapshotHistoryWindowInSeconds (300 by default), or use its own backups."
                ) from None
            if error.code != _SNAPSHOT_UNAVAILABLE:
                raise
    raise SetupError(
        f"MongoDB had no snapshot to give in {len(_PAUSES_SECONDS)} tries, so no file was written. It has "
        "just started, or collections or indexes are being made. Run the backup again."
    )


def _write_snapshot(database: Database, path: Path) -> int:
    source = database.handle.delegate
    count = 0
    with (
        private_file(path) as file,
        gzip.GzipFile(path.name, fileobj=file, mode="wb", compresslevel=3) as packed,
        source.client.start_session(snapshot=True) as session,
    ):
        version = source.meta.find_one({"_id": "format"}, session=session)["version"]
        packed.write(bson.encode({"is": _MAGIC, "format": version}))
        for name in sorted(source.list_collection_names(filter={"name": {"$regex": r"^(?!system\.)"}})):
            for document in source[name].find(session=session):
                packed.write(bson.encode({"in": name, "document": document}))
                count += 1
    return count


def restore_backup(database: Database, path: Path, migrations: Sequence[Migration]) -> int:
    """Fill an empty database from `path`, and return the number of documents.

    Until it has finished, no server opens the database. An older format is migrated at the next start.
    """
    target = database.handle.delegate
    # Read through once first, so that a damaged file changes nothing.
    count = sum(1 for _ in _rows(path, migrations))
    names = [name for name in target.list_collection_names() if not name.startswith("system.")]
    # A server that has only been started leaves `meta`, and its recurring jobs.
    if not target.meta.find_one(RESTORING) and any(
        target[name].find_one({"recurring": None}) for name in names if name != "meta"
    ):
        raise SetupError(
            "This database is not empty. Restore into a new --data-dir, or a new name in --mongo-url."
        )
    target.meta.replace_one(RESTORING, RESTORING, upsert=True)
    for name in names:
        target[name].delete_many({"$nor": [RESTORING]} if name == "meta" else {})

    batch: list[Document] = []
    into = ""
    for row in _rows(path, migrations):
        if batch and (row["in"] != into or len(batch) == _INSERTED_TOGETHER):
            target[into].insert_many(batch)
            batch = []
        into = row["in"]
        batch.append(row["document"])
    if batch:
        target[into].insert_many(batch)
    # Here, so that no start has to wait for them. Those of an older format wait for its migration.
    if target.meta.find_one({"_id": "format", "version": format_version(migrations)}):
        for collection in indexed_collections(database):
            # An index that the data does not fit must not cost the data. The server logs it.
            with contextlib.suppress(OperationFailure):
                build_missing(collection)
    target.meta.replace_one(IDENTITY, RESTORED, upsert=True)
    target.meta.delete_one(RESTORING)
    return count


def _rows(path: Path, migrations: Sequence[Migration]) -> Iterator[Document]:
    unusable = SetupError(f"{path} is damaged, or is not a file that `tenantrpc backup` made.")
    try:
        with gzip.open(path) as packed:
            documents: Iterator[Document] = bson.decode_file_iter(cast(BinaryIO, packed))
            header = next(documents, {})
            if header.get("is") != _MAGIC:
                raise unusable
            require_known_format(header["format"], migrations)
            yield from documents
    except (OSError, EOFError, BSONError, zlib.error, ValueError):
        raise unusable from None
