"""An app's `where`: checked against its model, and put as a query for the records as they read."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, date, datetime, time
from typing import Any

from pydantic import BaseModel

from schemas.errors import RefusedValue
from server.records.absent_fields import NOT_CONSTANT, constant_default, lacking
from server.records.codec import RecordCodec, bad_name
from server.records.field_paths import FieldPath, Names, UnknownField, is_a
from server.records.matching import Condition, in_one_order, matches, type_of
from server.records.stored_types import UNORDERED
from server.store.database import Document

Filter = Mapping[Any, Any] | Sequence[Mapping[Any, Any]]
"""Conditions that must all hold, or a list of such dicts of which one must."""

_ORDERINGS = {"<": "$lt", "<=": "$lte", ">": "$gt", ">=": "$gte"}
_CONVERSES = {"$lt": "$gte", "$lte": "$gt", "$gt": "$lte", "$gte": "$lt"}
_OF_LISTS = {"in": "$in", "not in": "$nin"}
_OF_TEXT = {"contains": "", "starts with": "^"}
_COMPARISONS = {"": "$eq", "!=": "$ne", **_ORDERINGS, **_OF_LISTS, **dict.fromkeys(_OF_TEXT, "$regex")}
_LONGEST_SEARCH = 1000
_ANY_I = "[iI\u0130\u0131]"
"""Python takes the Turkish forms for cases of `i`, and MongoDB does only if they are listed."""
_MOST_ALTERNATIVES = 100
_WORDS = {
    "number": "a number",
    "string": "text",
    "object": "an object",
    "binData": "bytes",
    "date": "a datetime",
    "bool": "true or false",
    "array": "lists",
}
_NOTHING: Document = {"_id": {"$in": []}}


def field_path(model: type[BaseModel], path: str | Names) -> FieldPath:
    """Return a path that the app or its caller named. The error for an unknown one blames whichever did."""
    try:
        return FieldPath(model, path)
    except UnknownField as error:
        raise bad_name(error.name, str(error)) from None


class Term:
    """One condition of a filter."""

    def __init__(self, model: type[BaseModel], codec: RecordCodec[Any], key: Any, value: Any) -> None:
        if isinstance(key, str):
            named, _, comparison = key.partition(" ")
            self.path = field_path(model, named)
        elif isinstance(key, tuple) and key:
            self.path, comparison = field_path(model, key), ""
        else:
            raise TypeError("A filter's key is a field and a comparison, or a tuple that is a path.")
        if comparison not in _COMPARISONS:
            if len(self.path.names) > 1 or self.path.names[0] not in model.model_fields:
                # The path leads into a dict, whose keys a caller may have chosen.
                raise RefusedValue("A filter has an unknown comparison, or a key with a space in it.")
            known = ", ".join(filter(None, _COMPARISONS))
            raise bad_name(key, f"{key!r} has an unknown comparison. Use one of: {known}.")
        self._codec = codec
        self._is_set = isinstance(value, set | frozenset) and comparison not in _OF_LISTS
        operand = in_one_order(self._operand(comparison, value), lists_too=self._is_set)
        self._condition = Condition(self.path.stored, _COMPARISONS[comparison], operand)
        self._default = constant_default(self.path, codec)
        self.lacking = lacking(self.path, from_depth=int(self._default is not NOT_CONSTANT))
        """Filters for the records that MongoDB cannot judge, and that have to be read."""
        self._ignores_order = self._is_set or _has_object(operand)
        if self._ignores_order:
            self.lacking.append({} if comparison else self._may_equal(operand))

    def matches(self, document: Document) -> bool:
        if self._ignores_order:
            document = in_one_order(document, lists_too=self._is_set)
        return matches(document, [self._condition])

    @property
    def query(self) -> Document:
        """The condition for MongoDB. A record that lacks the field is judged by its constant default."""
        path, comparison, value = self._condition
        plain = {path: {comparison: value}}
        if self._default is NOT_CONSTANT:
            return plain
        top = ".".join(path.split(".")[:2])
        default_matches = self.matches({"data": {top.partition(".")[2]: self._default}})
        if default_matches == self.matches({}):
            return plain
        if not default_matches:
            return {"$and": [plain, {top: {"$exists": True}}]}
        either: Document = {"$or": [plain, {top: {"$exists": False}}]}
        # This adds nothing to the meaning, but in this form an index serves both the condition and a sort.
        if comparison in ("$eq", "$in"):
            either[path] = {"$in": [*(value if comparison == "$in" else [value]), None]}
        elif comparison in _CONVERSES and not self.path.holds_list and None not in self.path.stored_types:
            either[path] = {"$not": {_CONVERSES[comparison]: value}}
        return either

    def _may_equal(self, operand: Any) -> Document:
        """A filter for the records whose object has none but the operand's plain values.

        MongoDB's own equality would also ask for the same keys in the same order.
        """
        fields = operand.items() if isinstance(operand, dict) else ()
        return {
            f"{self.path.stored}.{name}": {"$in": [each, None]}
            for name, each in fields
            if not isinstance(each, dict | list)
        }

    def _operand(self, comparison: str, value: Any) -> Any:
        if comparison in _OF_TEXT:
            return self._pattern(comparison, value)
        if comparison in _ORDERINGS:
            require_order(self.path)
        if type(value) is date and self.path.stored_types == {"date"}:
            # Only for these two does the start of the day give what the whole day would.
            if comparison not in (">=", "<"):
                raise self._refusal("holds a datetime. Give one, or compare a date with >= or <")
            value = datetime.combine(value, time(), UTC)
        stored = self._codec.filter_value([str(each) for each in self.path.names], value)
        if comparison in _OF_LISTS and not isinstance(stored, list):
            raise bad_name(f"{self.path} {comparison}", f"'{self.path.shown} {comparison}' takes a list.")
        for each in stored if comparison in _OF_LISTS else [stored]:
            self._require_type(each)
        return stored

    def _pattern(self, comparison: str, text: Any) -> str:
        if not isinstance(text, str) or len(text) > _LONGEST_SEARCH:
            raise self._refusal(f"is searched for text of up to {_LONGEST_SEARCH:,} characters")
        self._require_type(literal := self._codec.filter_value([str(self.path.names[0])], text))
        escaped = re.escape(literal).replace("\0", r"\x00")
        return "(?i)" + _OF_TEXT[comparison] + re.sub(_ANY_I, _ANY_I, escaped)

    def _require_type(self, stored: Any) -> None:
        """Refuse a value that no record can equal, since MongoDB would match nothing and not say why."""
        if stored is None and self.path.picks_object:
            # MongoDB also looks for the position as a key of each object, and finds it missing.
            raise self._refusal("has a position in a list of objects, so it cannot be compared with None")
        types, given = self.path.stored_types, type_of(stored)
        if given == "array" and self.path.steps[-1].is_list and "array" not in types:
            for item in stored:
                self._require_type(item)
            return
        if given in ("null", *types) or None in types or not types:
            return
        # A field's own validator may have given it another type than its annotation, but hardly for a time.
        if "date" in (given, *types) or not self._codec.has_validators(self.path.names[0]):
            held = " or ".join(sorted(_WORDS[each] for each in types if each))
            is_day = any(is_a(each, date) and not is_a(each, datetime) for each in self.path.kinds)
            raise self._refusal(f"holds {'a date' if is_day else held}. Compare it with a value of that type")

    def _refusal(self, problem: str) -> RefusedValue:
        return RefusedValue(f"{self.path.shown} {problem}.", path=[str(self.path.names[0])])


def _has_object(value: Any) -> bool:
    return (
        any(map(_has_object, value)) if isinstance(value, list) else isinstance(value, dict) and bool(value)
    )


def require_order(path: FieldPath) -> None:
    if any(is_a(kind, UNORDERED) for kind in path.kinds):
        message = f"{path.shown} is stored as text, which has another order. Store a number to order by."
        raise RefusedValue(message, path=[str(path.names[0])])


class Where:
    def __init__(self, model: type[BaseModel], codec: RecordCodec[Any], where: Filter | None) -> None:
        alternatives = [where or {}] if where is None or isinstance(where, Mapping) else where
        if not isinstance(alternatives, list | tuple) or not all(
            isinstance(each, Mapping) for each in alternatives
        ):
            raise TypeError("A filter is a dict of conditions, or a list of such dicts.")
        if len(alternatives) > _MOST_ALTERNATIVES:
            raise RefusedValue(
                f"A filter may have {_MOST_ALTERNATIVES} alternatives. Use `in` for more values."
            )
        self._alternatives = [[Term(model, codec, *each) for each in one.items()] for one in alternatives]

    @property
    def terms(self) -> Iterator[Term]:
        return (term for terms in self._alternatives for term in terms)

    @property
    def query(self) -> Document:
        """The filter for MongoDB, which is right for every record that no term finds `lacking`."""
        return any_of([_all_of([term.query for term in terms]) for terms in self._alternatives])

    @property
    def candidates(self) -> Document:
        """A filter for the records that match, and those that may once they are read."""
        return any_of(
            [_all_of([any_of([term.query, *term.lacking]) for term in terms]) for terms in self._alternatives]
        )

    def matches(self, document: Document) -> bool:
        return any(all(term.matches(document) for term in terms) for terms in self._alternatives)


def any_of(filters: list[Document]) -> Document:
    return {"$or": filters} if len(filters) > 1 else next(iter(filters), _NOTHING)


def _all_of(filters: list[Document]) -> Document:
    return {"$and": filters} if filters else {}
