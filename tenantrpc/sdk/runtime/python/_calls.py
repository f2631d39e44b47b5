"""Calls and batches over JSON-RPC. There is no I/O here, so the sync and the async client share it."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar, cast

import httpx
from pydantic import TypeAdapter, ValidationError

from ._errors import TenantRpcError, TransportError
from ._http import refusal

T_co = TypeVar("T_co", covariant=True)


def dumps(value: Any) -> bytes:
    return json.dumps(value, allow_nan=False, separators=(",", ":")).encode()


@dataclass
class Procedure:
    name: str
    kind: str
    encode: Callable[[Mapping[str, Any]], Any]
    result_type: Any
    next_cursor: str | None = None
    frequent: bool = False

    @cached_property
    def _adapter(self) -> TypeAdapter[Any]:
        return TypeAdapter(self.result_type)

    def decode(self, result: Any, response: httpx.Response) -> Any:
        try:
            return self._adapter.validate_python(result, by_alias=True, by_name=False)
        except ValidationError as mismatch:
            # pydantic's own text shows the values, and one of them may be a key.
            fault = mismatch.errors(include_input=False)[0]
        where = ".".join(map(str, fault["loc"])) or "result"
        error = TransportError(
            f"{self.name} ran, but its result does not fit this client ({where}: {fault['msg']}). "
            "Generate the client again."
        )
        error.http_status, error.request_id = response.status_code, response.headers.get("X-Request-ID")
        raise error


class Pending(Generic[T_co]):
    """One call of a batch."""

    def __init__(self, procedure: Procedure, params: Mapping[str, Any]) -> None:
        self._procedure = procedure
        self._params = dumps(procedure.encode(params))
        self._answered = False
        self._value: Any = None
        self._next_cursor: Any = None
        self.error: TenantRpcError | None = None
        """Why the call failed, once the batch is sent."""

    def result(self) -> T_co:
        """Returns the call's result, or raises its error."""
        if self.error:
            raise self.error
        if not self._answered:
            raise RuntimeError("This call has no result yet. Send its batch first.")
        return cast(T_co, self._value)

    def _accept(self, reply: Any, response: httpx.Response) -> None:
        if not isinstance(reply, dict) or "result" not in reply:
            self.error = refusal(response, reply)
            return
        try:
            self._value = self._procedure.decode(reply["result"], response)
        except TransportError as error:
            self.error = error
            return
        self._answered, self.error = True, None
        if self._procedure.next_cursor:
            self._next_cursor = reply["result"].get(self._procedure.next_cursor)


class Queue:
    """The calls of a batch that are yet to be sent."""

    def __init__(self) -> None:
        self._calls: list[Pending[Any]] = []

    def call(self, procedure: Procedure, params: Mapping[str, Any]) -> Any:
        self._calls.append(Pending(procedure, params))
        return self._calls[-1]

    def take(self) -> list[Pending[Any]]:
        calls, self._calls = self._calls, []
        return calls


def next_page(call: Pending[Any], params: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """The input that gets the page after the one that `call` got."""
    if call._next_cursor is None or call._next_cursor == "":
        return None
    if call._next_cursor == params.get("cursor"):
        raise TransportError(
            f"{call._procedure.name} gave back the cursor that it was sent, so its pages never end."
        )
    return {**params, "cursor": call._next_cursor}
