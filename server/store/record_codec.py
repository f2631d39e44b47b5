"""Between an app's model and the `data` of its stored records."""

from collections.abc import Mapping, Sequence
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ValidationError

from schemas.errors import invalid_input
from schemas.validation import issues_of
from server.store.database import Document
from server.store.own_values import from_stored, to_stored

M = TypeVar("M", bound=BaseModel)


class RecordCodec(Generic[M]):
    def __init__(self, model: type[M]) -> None:
        if "id" not in model.model_fields:
            raise ValueError(f"{model.__name__} needs the field `id: str` to be stored.")
        self._model = model

    def data_of(self, record_id: str, fields: BaseModel | Mapping[str, Any]) -> Document:
        """Check a new record's fields against the model, and return them as they are stored."""
        return self._checked({"id": record_id}, dict(fields))

    def changed(self, document: Document, changes: Mapping[str, Any]) -> Document:
        """Check a stored record with `changes` made to it, and return its fields as they are stored."""
        return self._checked(dict(self.read(document)), changes)

    def read(self, document: Document) -> M:
        stored = from_stored(document["data"]) | {"id": document["_id"]}
        return self._validate({name: stored[name] for name in self._model.model_fields if name in stored})

    def filter_value(self, path: Sequence[str], value: Any) -> Any:
        """What to compare the stored field at `path` with."""
        return to_stored(value, tuple(path))

    def require_field(self, name: str) -> None:
        if name not in self._model.model_fields:
            raise ValueError(f"{self._model.__name__} has no field {name!r}.")

    def _checked(self, present: dict[str, Any], given: Mapping[str, Any]) -> Document:
        for name in given:
            self.require_field(name)
        try:
            record = self._validate({**present, **given})
        except ValidationError as error:
            raise invalid_input(issues_of(error)) from None
        data: Document = to_stored({name: value for name, value in record if name != "id"})
        return data

    def _validate(self, fields: dict[str, Any]) -> M:
        return self._model.model_validate(fields, strict=False, by_name=True, by_alias=False)
