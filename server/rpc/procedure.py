"""One declared procedure, and how its input and result cross the wire."""

import inspect
import typing
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from types import GenericAlias
from typing import Any, Generic, Literal, TypeVar

import orjson
from pydantic import BaseModel, PydanticUserError, RootModel, TypeAdapter, ValidationError

from schemas.errors import invalid_field, invalid_input
from schemas.validation import issues_of, sent_name, unstorable_values, with_whole_numbers
from server.auth.caller import Caller
from server.settings import SetupError

T = TypeVar("T")
Kind = Literal["query", "mutation", "subscription"]
Handler = Callable[..., Any]
"""An async function; for a subscription, an async generator."""


class NoInput(BaseModel):
    pass


@dataclass(frozen=True, slots=True)
class Slices(Generic[T]):
    """A result that clients get as one list of T, and that is made and encoded a part at a time.

    Its items are not checked again, so each must be just what dumping a T would give.
    """

    parts: AsyncIterator[Sequence[dict[str, Any]]]


@dataclass(frozen=True, slots=True)
class Procedure:
    """A handler with all that its declaration says. `router.Options` explains the flags."""

    name: str
    kind: Kind
    scope: str | None
    scopes: tuple[str, ...]
    """All that a caller must hold: `scope`, and any that it also needs."""
    public: bool
    session_only: bool
    before_second_factor: bool
    key_only: bool
    manages_keys: bool
    cost: int
    metered: bool
    heavy: bool
    atomic: bool
    frequent: bool
    grows: bool | Callable[..., bool]
    useful_to: Callable[[Caller], bool] | None
    returns_secret: bool
    takes_file: bool
    returns_list: bool
    """Whether the result is a plain list, of which any part can be dumped separately."""
    resumable: bool
    errors: tuple[str, ...]
    example: dict[str, Any] | None
    address_limit: tuple[int, int] | None
    handler: Handler
    call: Handler
    """What runs: the handler, inside any middleware."""
    input: type[BaseModel]
    output: TypeAdapter[Any]
    """The result, or one event of a subscription."""
    targets: frozenset[str | None]
    """The `appliesTo` values of the windows that count this procedure."""
    is_built_in: bool = False

    @property
    def namespace(self) -> str:
        return self.name.rpartition(".")[0]

    @property
    def writes(self) -> bool:
        """Whether it is declared to change something: a mutation, or a subscription that can be resumed."""
        return self.kind == "mutation" or self.resumable

    @property
    def refuses_tokens(self) -> bool:
        """Whether tokens may not call it: it is for keys only, manages keys, or is an unmetered built-in."""
        return self.key_only or self.manages_keys or (self.is_built_in and not self.metered)

    @property
    def takes_idempotency_key(self) -> bool:
        """Whether it honors an Idempotency-Key, as nearly every mutation does.

        A sign-in does not, since it has no secret yet with which to encrypt its record. Nor does the built-in
        that reads a file: it stores nothing, and its reply would be slow to encrypt.
        """
        if self.takes_file and self.is_built_in:
            return False
        return self.kind == "mutation" and not (self.public and self.session_only)

    @property
    def description(self) -> str:
        return inspect.getdoc(self.handler) or ""

    def parse(self, params: Any) -> tuple[BaseModel, ...]:
        """The handler's arguments after `ctx`. `params` are by name, by position, or None."""
        if self.input is NoInput and params in (None, {}, []):
            return ()
        if type(params) is not dict and not isinstance(params := self.named(params), dict):
            raise invalid_field([], "Send the input as a JSON object")
        return (self._checked(params),)

    def named(self, params: Any) -> Any:
        """The params in one form, however they were sent."""
        if isinstance(params, list) and not issubclass(self.input, RootModel):
            return self._by_name(params)
        return {} if params is None else params

    def _checked(self, params: Any) -> BaseModel:
        try:
            text = orjson.dumps(params)
        except TypeError:
            raise invalid_input(unstorable_values(params)) from None
        if b"\\u0000" in text and (issues := unstorable_values(params)):
            raise invalid_input(issues)
        try:
            return self._validate(text)
        except ValidationError as error:
            issues = issues_of(error)
        # Only now, so that no valid call changes its meaning.
        if (whole := with_whole_numbers(text)) != text:
            try:
                return self._validate(whole)
            except ValidationError as error:
                issues = issues_of(error)
        raise invalid_input(issues)

    def _validate(self, text: bytes) -> BaseModel:
        return self.input.model_validate_json(text, strict=True, extra="forbid")

    def _by_name(self, values: list[Any]) -> dict[str, Any]:
        names = [sent_name(self.input, name) for name in self.input.model_fields]
        if len(values) > len(names):
            raise invalid_field([len(names)], f"{self.name} takes at most {len(names)} params")
        return dict(zip(names, values, strict=False))

    def dump(self, result: Any) -> Any:
        """Plain values, with times still as datetimes: each transport writes those its own way."""
        output = self.output
        return output.serializer.to_python(output.validator.validate_python(result), by_alias=True)


def read_signature(name: str, kind: Kind, handler: Handler) -> tuple[type[BaseModel], TypeAdapter[Any], bool]:
    """The input model and the result type that `handler` is annotated with, and whether that is a list."""
    streams = kind == "subscription"
    returns = "AsyncIterator[YourEvent]" if streams else "YourResult"

    def fault(problem: str) -> SetupError:
        return SetupError(
            f"The procedure {name} {problem}. Declare it as "
            f"`async def handler(ctx: Context, params: YourModel) -> {returns}`; `params` may be left out."
        )

    if streams and not inspect.isasyncgenfunction(handler):
        raise fault("is not an async function that yields")
    if not streams and inspect.isasyncgenfunction(handler):
        raise fault("yields, which only a subscription may")
    if not streams and not inspect.iscoroutinefunction(handler):
        raise fault("is not an async function")
    try:
        hints = typing.get_type_hints(handler, include_extras=True)
    except NameError as error:
        raise fault(f"has an annotation that cannot be resolved ({error})") from None
    parameters = list(inspect.signature(handler).parameters)
    if len(parameters) not in (1, 2):
        raise fault(f"has {len(parameters)} parameters")
    for needed in (*parameters, "return"):
        if needed not in hints:
            raise fault(
                "has no return annotation" if needed == "return" else f"has no annotation on `{needed}`"
            )
    model = hints[parameters[1]] if len(parameters) == 2 else NoInput
    if not (inspect.isclass(model) and issubclass(model, BaseModel)):
        raise fault(f"has a `{parameters[1]}` that is not a pydantic model")
    result = hints["return"]
    if streams:
        iterates = typing.get_origin(result) in (AsyncIterator, AsyncIterable, AsyncGenerator)
        if not (iterates and typing.get_args(result)):
            raise fault("does not name the type of its events")
        result = typing.get_args(result)[0]
    if typing.get_origin(result) is Slices:
        result = GenericAlias(list, typing.get_args(result))
    try:
        return model, TypeAdapter(result), typing.get_origin(result) is list
    except PydanticUserError:
        raise fault("returns a type that pydantic cannot describe") from None
