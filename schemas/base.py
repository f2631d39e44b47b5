"""Base models and the field types that several namespaces share."""

from datetime import UTC, datetime
from typing import Annotated, Any, Generic, Literal, TypeVar

import orjson
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    StringConstraints,
    WithJsonSchema,
)
from pydantic.alias_generators import to_camel

Role = Literal["admin", "partner", "member"]
Environment = Literal["live", "test"]

T = TypeVar("T")


class Input(BaseModel):
    """What a client sends: camelCase on the wire, and no unknown fields."""

    model_config = ConfigDict(alias_generator=to_camel, extra="forbid", use_attribute_docstrings=True)

    def given(self) -> dict[str, Any]:
        """The fields that were sent, which tells an absent one from a null one."""
        return self.model_dump(include=self.model_fields_set)


class Output(BaseModel):
    """What a client gets: built by field name, sent in camelCase, with every field present."""

    model_config = ConfigDict(
        alias_generator=to_camel,
        validate_by_name=True,
        from_attributes=True,
        use_attribute_docstrings=True,
        json_schema_serialization_defaults_required=True,
    )


def absent() -> Any:
    """The default of a field that may be left out, and has no fixed value when it is."""
    return Field(default_factory=lambda: None)


def _parse_time(value: object) -> datetime:
    try:
        if not isinstance(value, str):
            raise ValueError
        parsed = datetime.fromisoformat(value)
        moment = parsed.astimezone(UTC) if parsed.tzinfo else None
    except (ValueError, OverflowError):
        raise ValueError("Give an ISO 8601 time with a zone, such as 2030-01-31T09:00:00Z") from None
    if moment is None:
        raise ValueError("This time has no time zone. Add Z for UTC, or an offset such as +01:00")
    if moment.year < 1970:
        raise ValueError("Give a time in 1970 or later")
    return to_milliseconds(moment)


def to_milliseconds(moment: datetime) -> datetime:
    """As much of a time as MongoDB and JavaScript keep."""
    return moment.replace(microsecond=moment.microsecond // 1000 * 1000)


def format_time(moment: datetime) -> str:
    """In UTC, to the millisecond. A time with no zone is taken as UTC."""
    if type(moment) is datetime and not moment.utcoffset():
        # Three times as quick as isoformat. It leaves out a fraction of zero.
        text = orjson.dumps(moment).decode()
        return text[1:24] + "Z" if moment.microsecond else text[1:20] + ".000Z"
    utc = moment.astimezone(UTC) if moment.tzinfo else moment
    return utc.isoformat(timespec="milliseconds")[:23] + "Z"


def _not_blank(text: str) -> str:
    if not text.strip():
        raise ValueError("Give some text, not only white space")
    return text


def _id_field(prefix: str) -> Any:
    return Field(min_length=1, max_length=128, examples=[f"{prefix}_0663f1c2a4b5d07c1e9a52f3b8"])


NOT_BLANK = AfterValidator(_not_blank)

Time = Annotated[
    datetime, PlainValidator(_parse_time), WithJsonSchema({"type": "string", "format": "date-time"})
]
Name = Annotated[
    str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200), Field(examples=["Support"])
]
OrganizationId = Annotated[str, _id_field("org")]
KeyId = Annotated[str, _id_field("key")]
MemberId = Annotated[str, _id_field("mem")]
PersonaId = Annotated[str, _id_field("per")]
ChatSessionId = Annotated[str, _id_field("ses")]
ChatMessageId = Annotated[str, _id_field("msg")]
SourceId = Annotated[str, _id_field("src")]
JobId = Annotated[str, _id_field("job")]
EventId = Annotated[str, _id_field("evt")]


class PageRequest(Input):
    cursor: Annotated[str, Field(max_length=128)] | None = None
    """The `nextCursor` of the page before."""
    limit: int = Field(default=50, ge=1, le=1000)
    """The most items to return."""


class Page(Output, Generic[T]):
    # For each Page[...], pydantic would search every frame and module for a source that does not exist.
    model_config = ConfigDict(use_attribute_docstrings=False)

    items: list[T]
    next_cursor: str | None = Field(
        description="Pass it as `cursor` to get the next page. Null on the last one."
    )


class Deleted(Output):
    deleted: Literal[True] = True
