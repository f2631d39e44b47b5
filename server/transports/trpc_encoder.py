"""How tRPC writes results and errors."""

from typing import Any

from schemas.errors import ApiError
from schemas.redaction import excerpt
from server import json_text
from server.rpc.request_state import RequestState
from server.transports import superjson
from server.transports.http import error_object

# tRPC has no numbers of its own for bad input and an unknown procedure.
_TRPC_CODES = {-32602: -32600, -32601: -32004}

# Where `line` puts a result, as a path of superjson's.
RESULT_IN_A_LINE = "2.0.0.result.data."


class TrpcEncoder:
    """Encodes for one request. An outcome is a call's result, or its ApiError."""

    def __init__(self, state: RequestState, transformed: bool) -> None:
        self._request_id = state.request_id
        self._transformed = transformed

    def wrap(self, value: Any) -> Any:
        return superjson.serialize(value) if self._transformed else value

    def shape(self, error: ApiError, name: str) -> dict[str, Any]:
        shape = error_object(error, self._request_id)
        shape["code"] = _TRPC_CODES.get(shape["code"], shape["code"])
        shape["data"]["path"] = excerpt(name)
        return shape

    def error(self, error: ApiError, name: str) -> dict[str, Any]:
        shape = self.shape(error, name)
        if not self._transformed:
            return {"error": shape}
        # The stock client reads `json`; hand-written ones read the string `code` beside it.
        code = error.reason if error.kind.http_status == 429 else error.kind.code
        return {"error": {**shape, "code": code, "json": shape}}

    def reply(self, outcome: Any, name: str) -> dict[str, Any]:
        if isinstance(outcome, ApiError):
            return self.error(outcome, name)
        return {"result": {"data": self.wrap(outcome)}}

    def batch_item(self, outcome: Any, name: str) -> bytes:
        return json_text.dumps(self.reply(outcome, name))

    def refused_lines(self, error: ApiError, names: list[str]) -> bytes:
        """A whole streamed batch in which every call fails alike. The error is put into words only once."""
        shape, lines = self.shape(error, ""), [self.head(len(names))]
        for index, name in enumerate(names):
            shape["data"]["path"] = excerpt(name)
            line = [index, 0, [[{"error": shape}]]]
            lines.append(json_text.dumps({"json": line} if self._transformed else line) + b"\n")
        return b"".join(lines)

    def head(self, calls: int) -> bytes:
        return json_text.dumps(self.wrap({str(at): [[0], [None, 0, at]] for at in range(calls)})) + b"\n"

    def line(self, index: int, outcome: Any, name: str) -> bytes:
        failed = isinstance(outcome, ApiError)
        reply = {"error": self.shape(outcome, name)} if failed else {"result": {"data": outcome}}
        return json_text.dumps(self.wrap([index, 0, [[reply]]])) + b"\n"
