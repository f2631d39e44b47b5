"""Finding a record in any organization, by a value that is unique over all of them."""

from collections.abc import Mapping
from typing import Any

from schemas.errors import ApiError
from server.records.codec import RecordCodec
from server.records.declarations import APP_RECORDS, Collection
from server.records.field_paths import stored_path
from server.records.store import AppStorage
from server.store.database import Document
from server.store.tenant import TenantCollection


async def locate_record(
    storage: AppStorage, collection: Collection[Any], environment: str, fields: Mapping[str, Any]
) -> Document | None:
    """Return the stored record with these values. Of duplicates from before the declaration, the oldest."""
    declared = storage.collections.get(collection.name)
    indexes = declared.declared_indexes.values() if declared else ()
    if not (fields and any(each.is_global and set(each.unique) == fields.keys() for each in indexes)):
        raise ValueError(
            f"system.locate takes the fields of one entry of global_unique, and {collection.name!r} was not "
            f"declared with {sorted(fields)} there when the server started."
        )
    codec = RecordCodec(collection.model)
    try:
        values = {
            stored_path(name): codec.filter_value(name.split("."), each) for name, each in fields.items()
        }
    except (ApiError, ValueError):
        return None  # No record has a value that cannot be stored.
    if None in values.values():
        return None  # Any number of records may lack a value.
    everyone = {"environment": environment, "collection": collection.name}
    records = TenantCollection(storage.database[APP_RECORDS], everyone)
    found = await storage.guard(records.find({path: {"$eq": each} for path, each in values.items()}, limit=1))
    return found[0] if found else None
