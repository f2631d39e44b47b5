"""`Collection`: what an app declares about its records, and the MongoDB indexes that follow from it.

All records share one MongoDB collection. Their fields sit under `data`, where no name can reach the tenant
beside it. So each index starts with the tenant, and holds only the records of its own collection. Those of
`global_unique` leave out the organization.

A suspended organization keeps its `global_unique` values, and a deleted one's are free once its records have
been removed.
"""

import hashlib
import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import orjson
from pydantic import BaseModel
from pymongo import IndexModel

from server.records.codec import RecordCodec, bad_name
from server.records.field_paths import FieldPath, stored_path
from server.records.ordering import Fields, Keys, field_names, sort_keys
from server.store.indexes.registry import declare_index

M = TypeVar("M", bound=BaseModel)

Upgrade = Callable[[dict[str, Any]], dict[str, Any]]

APP_RECORDS = "own_records"
VERSION = "version"
"""The field with the number of upgrades that a record has had. It is missing for none."""
INDEX_PREFIX = "app/"
TENANT_FIELDS = ("organization_id", "environment", "collection")
_GLOBAL_FIELDS = TENANT_FIELDS[1:]
MOST_INDEXES = 62
"""MongoDB's 64, less the two that every record has."""

declare_index(APP_RECORDS, *TENANT_FIELDS, "_id")

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
# All but null, so that records with no value do not clash.
_TYPES_OF_VALUES = ["number", "string", "object", "binData", "bool", "date"]


def require_name(name: str) -> None:
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise bad_name(name, f"{name!r} cannot be a collection's name. Use one word, such as 'invoices'.")


def _is_plain_function(value: object) -> bool:
    return callable(value) and not inspect.iscoroutinefunction(value)


class DeclaredIndex(NamedTuple):
    collection: str
    model: IndexModel
    unique: tuple[str, ...] = ()
    """The fields that it keeps unique together, if any."""
    is_global: bool = False
    """Whether it spans all organizations."""

    @property
    def name(self) -> str:
        return str(self.model.document["name"])


class Collection(Generic[M]):
    """Declares a collection of records. Put it at the top level of a file, and pass it to `ctx.collection`.

    Each entry of `unique`, `global_unique` and `indexes` is a field's name, or a tuple of them. In an index,
    a name that starts with `-` is in descending order. `unique` holds in each tenant, and `global_unique`
    over all organizations, in each environment.

    Each of `upgrades` takes the stored fields of one version, and returns those of the next. Only append to
    it.

    For an older record, a new field's `default_factory` runs at the first read, and its value is then stored.
    A field that the model no longer has stays stored, and is not read. If a stored value has the wrong type
    or is missing, the field's and the model's validators run on the read. A model's `before` validator then
    sees removed fields too, so it can rename one, which an alias cannot. A field's first validator runs on
    each read, until the record's next update.
    """

    def __init__(
        self,
        name: str,
        model: type[M],
        *,
        unique: Sequence[Fields] = (),
        indexes: Sequence[Fields] = (),
        global_unique: Sequence[Fields] = (),
        upgrades: Sequence[Upgrade] = (),
    ) -> None:
        require_name(name)
        if not (isinstance(model, type) and issubclass(model, BaseModel)):
            raise ValueError(f"The collection {name!r} needs a pydantic model's class after its name.")
        for option, entries in (("unique", unique), ("indexes", indexes), ("global_unique", global_unique)):
            if isinstance(entries, str) or not isinstance(entries, Sequence):
                raise ValueError(f"The collection {name!r} needs a list for `{option}`, such as ['number'].")
        if not isinstance(upgrades, Sequence) or not all(map(_is_plain_function, upgrades)):
            raise ValueError(
                f"The collection {name!r} needs a list of plain functions, not async ones, as `upgrades`."
            )
        RecordCodec.check_model(model)
        self.upgrades = tuple(upgrades)
        self.name = name
        self.model = model
        made = [index for entry in unique for index in self._unique(field_names(entry))]
        for entry in global_unique:
            made += self._unique(field_names(entry), is_global=True)
        made += [self._plain(field_names(entry)) for entry in indexes]
        made += [self._by_version()] if upgrades else []
        self.declared_indexes = {index.name: index for index in made}

    def agrees_with(self, other: "Collection[Any]") -> bool:
        has_same_indexes = self.declared_indexes.keys() == other.declared_indexes.keys()
        return has_same_indexes and len(self.upgrades) == len(other.upgrades)

    def _by_version(self) -> DeclaredIndex:
        """The index that finds the records which lack an upgrade, in one tenant or in all."""
        keys = ["collection", VERSION, "_id", "organization_id", "environment"]
        name, only = f"{INDEX_PREFIX}{self.name}/versions", {"collection": self.name}
        return DeclaredIndex(self.name, IndexModel(keys, name=name, partialFilterExpression=only))

    def _unique(self, fields: tuple[str, ...], *, is_global: bool = False) -> list[DeclaredIndex]:
        for field in fields:
            if field == "id":
                raise ValueError("A record's id is always unique. Leave it out of `unique`.")
            if FieldPath(self.model, field).holds_list:
                raise ValueError(f"{self.model.__name__}.{field} holds a list, so it cannot be unique.")
        keys = tuple((stored_path(field), 1) for field in fields)
        has_values = {path: {"$type": _TYPES_OF_VALUES} for path, _ in keys}
        # MongoDB answers no query from an index that leaves out the nulls, so a plain one goes with it.
        return [
            self._index(keys, has_values, fields, is_global),
            self._index(sort_keys(fields), {}, (), is_global),
        ]

    def _plain(self, fields: tuple[str, ...]) -> DeclaredIndex:
        if len([each for each in fields if FieldPath(self.model, each.removeprefix("-")).holds_list]) > 1:
            raise ValueError(f"The index {fields!r} has several fields that hold lists. Keep one of them.")
        return self._index(sort_keys(fields), {}, (), is_global=False)

    def _index(
        self, keys: Keys, only: dict[str, Any], unique: tuple[str, ...], is_global: bool
    ) -> DeclaredIndex:
        options: dict[str, Any] = {"partialFilterExpression": {"collection": self.name, **only}}
        if unique:
            options["unique"] = True
        # The name follows from the definition, so two versions of an app never disagree about one name.
        digest = hashlib.sha256(orjson.dumps([keys, options])).hexdigest()[:16]
        name = f"{INDEX_PREFIX}{self.name}/{'global/' if is_global else ''}{digest}"
        model = IndexModel([*(_GLOBAL_FIELDS if is_global else TENANT_FIELDS), *keys], name=name, **options)
        return DeclaredIndex(self.name, model, unique, is_global)
