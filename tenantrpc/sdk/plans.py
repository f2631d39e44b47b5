"""Plans: the tables by which a client finds the parts of a value that differ from their JSON form.

Python follows them to rename the fields of an input. TypeScript follows them to turn a result's times into
Dates, and to tell an input's floats from its integers.
A plan says what to do for each kind of JSON value, and None means that there is nothing to do:

    time     true: a string is a time
    base64   true: a string is base64
    float    true: a number is a float, and never an integer or a decimal
    items    the plan of an array's items
    tuple    the plans of an array's items, by position
    records  the names of the records that an object may be
    values   the plan of an object's values, if it is none of those
    alias    the name of another plan, which holds all of the above
"""

from collections.abc import Callable
from typing import Any

from tenantrpc.sdk.shapes import (
    ANY,
    BASE64,
    FLOAT,
    TIME,
    Alias,
    Definitions,
    ListOf,
    MapOf,
    Named,
    Record,
    Scalar,
    Shape,
    TupleOf,
    alternatives,
    constants_of,
    one_of,
    walk,
)

Plan = dict[str, Any] | None


class Planner:
    """`aliases` and `records` grow to hold whatever the plans made so far refer to."""

    def __init__(
        self,
        definitions: Definitions,
        tags: set[tuple[str, str]],
        matters: Callable[[Shape], bool],
        local_names: Callable[[Record], dict[str, str]] | None = None,
    ) -> None:
        self.aliases: dict[str, Plan] = {}
        self.records: dict[str, list[dict[str, Any]]] = {}
        self.definitions = definitions
        self._tags = tags
        self._matters = matters
        self._local_names = local_names
        self._alias_names: dict[Shape, str] = {}
        self._unplanned: list[tuple[str, Record]] = []

    def plan(self, shape: Shape) -> Plan:
        plan = self._plan(shape, ())
        while self._unplanned:
            name, record = self._unplanned.pop()
            self.records[name] = self._fields(name, record)
        return plan

    def _plan(self, shape: Shape, within: tuple[Shape, ...]) -> Plan:
        if not any(map(self._matters, walk([shape], self.definitions))):
            return None
        if shape in within:
            # An alias that holds itself: its plan gets a name, so that it can do the same.
            return {"alias": self._alias_names.setdefault(shape, f"loop{len(self._alias_names)}")}
        plan = self._open(alternatives(shape, self.definitions), (*within, shape))
        if shape in self._alias_names:
            self.aliases[self._alias_names[shape]] = plan
        return plan

    def _open(self, options: list[Shape], within: tuple[Shape, ...]) -> Plan:
        if ANY in options:
            return None
        strings = {option for option in options if isinstance(option, Scalar) and option.kind == "string"}
        arrays = [option for option in options if isinstance(option, ListOf | TupleOf)]
        values = [option.value for option in options if isinstance(option, MapOf)]
        plan: dict[str, Any] = {}
        if strings == {TIME} and self._matters(TIME):
            plan["time"] = True
        if strings and strings <= BASE64 and all(map(self._matters, strings)):
            plan["base64"] = True
        # pydantic describes a Decimal as a number or a string.
        if FLOAT in options and self._matters(FLOAT) and not strings and Scalar("integer") not in options:
            plan["float"] = True
        if len(arrays) == 1 and isinstance(arrays[0], TupleOf):
            plan["tuple"] = [self._plan(item, within) for item in arrays[0].items]
        elif arrays:
            items = [i for each in arrays for i in ([each.item] if isinstance(each, ListOf) else each.items)]
            plan["items"] = self._plan(one_of(items), within)
        if records := [option.name for option in options if isinstance(option, Named)]:
            plan["records"] = records
            for name in records:
                record = self.definitions[name]
                if name not in self.records and not isinstance(record, Alias):
                    self.records[name] = []
                    self._unplanned.append((name, record))
        if values:
            plan["values"] = self._plan(one_of(values), within)
        return plan

    def _fields(self, name: str, record: Record) -> list[dict[str, Any]]:
        local = self._local_names(record) if self._local_names else {}
        fields = []
        for field in record.fields:
            is_tag = (name, field.name) in self._tags
            traits = {
                "local": local.get(field.name),
                "required": field.required_in_input,
                "tag": constants_of(field.shape, self.definitions) if is_tag else None,
                "plan": self._plan(field.shape, ()),
            }
            fields.append({"name": field.name} | {key: value for key, value in traits.items() if value})
        return fields
