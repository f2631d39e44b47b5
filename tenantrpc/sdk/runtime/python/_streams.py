"""Subscriptions over server-sent events. There is no I/O here, so the sync and the async client share it."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import httpx

from ._calls import Procedure, dumps
from ._errors import TenantRpcError, TransportError, read_error
from ._http import read_json, refusal, request_arguments
from ._options import Options


def is_event_stream(response: httpx.Response) -> bool:
    return response.is_success and "text/event-stream" in response.headers.get("Content-Type", "")


class Subscription:
    def __init__(self, procedure: Procedure, params: Mapping[str, Any], options: Options) -> None:
        self.finished = False
        self._procedure = procedure
        self._body = dumps(procedure.encode(params))
        self._options = options
        self._retries = 0
        self._began = False
        self._last_id = ""
        self._unread = b""
        self._fields: dict[bytes, bytes] = {}

    def request(self) -> dict[str, Any]:
        self._unread, self._fields = b"", {}
        path = f"/trpc/{self._procedure.name}"
        resuming = {"Last-Event-ID": self._last_id} if self._last_id else {}
        return request_arguments(self._options, path, self._body, {"Accept": "text/event-stream", **resuming})

    def refusal(self, response: httpx.Response) -> TenantRpcError:
        return refusal(response, read_json(response))

    def read(self, chunk: bytes, response: httpx.Response) -> Iterator[Any]:
        # Split as bytes: as text, a line would also end at a U+2028 within a string.
        *lines, self._unread = (self._unread + chunk).split(b"\n")
        for line in lines:
            if line := line.removesuffix(b"\r"):
                name, _, value = line.partition(b":")
                before = self._fields[name] + b"\n" if name == b"data" and name in self._fields else b""
                self._fields[name] = before + value.removeprefix(b" ")
            elif not self.finished:
                fields, self._fields = self._fields, {}
                yield from self._dispatch(fields, response)

    def _dispatch(self, fields: dict[bytes, bytes], response: httpx.Response) -> Iterator[Any]:
        self._last_id = fields.get(b"id", b"").decode("ascii", "ignore") or self._last_id
        match fields.get(b"event", b"message"):
            case b"return":
                self.finished = True
            case b"serialized-error":
                raise read_error(self._parse(fields)) or self._garbled()
            case b"message" if b"data" in fields:
                self._began, self._retries = True, 0
                yield self._procedure.decode(self._parse(fields), response)

    def _parse(self, fields: dict[bytes, bytes]) -> Any:
        try:
            return json.loads(fields.get(b"data", b""))
        except ValueError:
            raise self._garbled() from None

    def _garbled(self) -> TransportError:
        error = TransportError(f"{self._procedure.name} sent an event that this client cannot read.")
        error.http_status = 200
        return error

    def cut_short(self) -> TransportError:
        return TransportError(f"The stream of {self._procedure.name} was cut off before its end.")

    def wait_or_raise(self, error: TenantRpcError) -> float:
        """A subscription may write. Only with an event's id can the server tell a repeat from a new call."""
        resumes = bool(self._last_id) and (isinstance(error, TransportError) or error.http_status == 503)
        wait = self._options.wait_before_retry(error, self._retries, repeatable=resumes)
        if wait is None or (self._began and not self._last_id):
            raise error
        self._retries += 1
        return wait
