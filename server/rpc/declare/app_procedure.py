"""How the input and the result of an app's procedure cross the wire.

In a result, a time that the app's own serializer formats is no `Date` for superjson. The log of a result
that cannot be sent has pydantic's error type, or `integer_past_64_bits`, `not_serializable`, `keys_collide`
(as 1 and "1" do in JSON) or `time_out_of_range` (outside the years 1 to 9999 in UTC).
"""

import dataclasses
from functools import cached_property
from typing import Any

from pydantic import BaseModel, RootModel, TypeAdapter
from pydantic_core import SchemaValidator

from schemas.errors import invalid_input
from schemas.rewriting.core_schemas import Tree, core_schema_of
from schemas.rewriting.strict_input import strict_validator
from server.records.codec import note_input
from server.rpc.declare.zoned_times import unusable_times
from server.rpc.procedure import Procedure
from server.rpc.results import ResultWriter


class AppProcedure(Procedure):
    """A procedure of an app's. Its models may use all of pydantic, so it is checked more than a built-in."""

    @classmethod
    def of(cls, procedure: Procedure, **changes: Any) -> "AppProcedure":
        fields = {field.name: getattr(procedure, field.name) for field in dataclasses.fields(procedure)}
        return cls(**fields | changes)

    def parse(self, params: Any) -> tuple[BaseModel, ...]:
        if issubclass(self.input, RootModel):
            arguments: tuple[BaseModel, ...] = (self._checked(self.named(params)),)
        else:
            arguments = super().parse(params)
        if issues := [issue for argument in arguments for issue in unusable_times(argument, [])]:
            raise invalid_input(issues)
        note_input(*arguments)
        return arguments

    def dump(self, result: Any) -> Any:
        return self._writer.dump(result)

    def _validate(self, text: bytes) -> BaseModel:
        parsed: BaseModel = self._validator.validate_json(text)
        return parsed

    @cached_property
    def _validator(self) -> SchemaValidator:
        tree = Tree(core_schema_of(TypeAdapter(self.input)))
        return strict_validator(tree, next(node["config"] for node in tree.nodes() if "config" in node))

    @cached_property
    def _writer(self) -> ResultWriter:
        tree = Tree(core_schema_of(self.output))
        return ResultWriter(tree, self.output.serializer)
