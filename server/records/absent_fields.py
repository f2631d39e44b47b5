"""Fields that a stored record lacks, because they were added to its model later.

MongoDB can filter on a constant default. The server must judge such records itself if the field is nested,
has a `default_factory`, or is in a model with a `model_validator`.
"""

from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel

from server.records.codec import RecordCodec, stored_name
from server.records.field_paths import FieldPath, Step
from server.store.database import Document

NOT_CONSTANT: Any = object()


def constant_default(path: FieldPath, codec: RecordCodec[Any]) -> Any:
    """Return the stored form of what each record that lacks the path's first field is read with."""
    if not path.steps[0].may_be_absent or _derives_fields(path.model):
        return NOT_CONSTANT
    name = path.names[0]
    field = path.model.model_fields[name]
    if codec.is_generated(name) or field.validate_default or path.model.model_config.get("validate_default"):
        return NOT_CONSTANT
    try:
        return codec.filter_value([name], field.get_default(call_default_factory=True))
    except ValueError:
        return NOT_CONSTANT


def lacking(path: FieldPath, *, from_depth: int = 0) -> list[Document]:
    """Return filters for the records that lack a step of the path, and that a read would give one."""
    depths = range(from_depth, len(path.steps))
    return [_lacks(["data"], path.steps[: depth + 1]) for depth in depths if path.steps[depth].may_be_absent]


def _derives_fields(model: type[BaseModel]) -> bool:
    """Whether the model has code that sees all of its fields, and so may work out one that is missing."""
    has_hook = model.__pydantic_post_init__ or model.__pydantic_custom_init__
    return bool(has_hook or model.__pydantic_decorators__.model_validators)


def _lacks(above: list[str], steps: Sequence[Step]) -> Document:
    step, *below = steps
    here = [*above, stored_name(step.name)]
    if below and step.is_list:
        return {".".join(here): {"$elemMatch": _lacks([], below)}}
    if below:
        return _lacks(here, below)
    # Under None there is nothing to lack.
    has_parent = {".".join(above): {"$type": "object"}} if above not in ([], ["data"]) else {}
    return {".".join(here): {"$exists": False}, **has_parent}
