"""Sending calls again. There is no I/O here, so the sync and the async client share it."""

import time
import uuid
from typing import Any

import httpx

from ._calls import Pending, dumps
from ._errors import ApiError, TenantRpcError, TransportError
from ._http import note_key_expiry, read_json, request_arguments
from ._options import Options, did_not_run

Outcome = httpx.Response | TransportError


class Exchange:
    """Sending some calls, as often as it takes and as is safe.

    A request's only mutation carries an Idempotency-Key. If it may have run, it is sent again only once the
    server has said that it will know the repeat. Where no reply came to say so, a GET asks.
    """

    def __init__(self, calls: list[Pending[Any]], options: Options) -> None:
        self.unsettled = calls
        self._options = options
        self._retries = 0
        self._idempotency_key = options.idempotency_key or str(uuid.uuid4())
        self._began_at = time.monotonic()
        self._may_have_run = False
        self._is_honored = False
        self._in_doubt: Pending[Any] | None = None
        self._waited_for_first = 0.0

    def request(self) -> dict[str, Any]:
        options = self._options
        is_keyed = options.idempotency_key or self._keyed_call()
        headers = {"Idempotency-Key": self._idempotency_key} if is_keyed else {}
        arguments = request_arguments(options, options.rpc_path, self._body(), headers)
        return arguments | {"method": "GET", "content": None} if self._in_doubt else arguments

    def settle(self, outcome: Outcome) -> float:
        """Returns the seconds to wait before the next `request`, while anything is `unsettled`."""
        if isinstance(outcome, httpx.Response):
            note_key_expiry(outcome, self._options)
            window = outcome.headers.get("Idempotency-Window", "")
            self._is_honored |= window.isdecimal() and time.monotonic() - self._began_at <= int(window)
        if self._in_doubt:
            return self._settle_doubt(self._in_doubt, outcome)
        if isinstance(outcome, TransportError):
            outcome.sent |= self._may_have_run
            for call in self.unsettled:
                call.error = outcome
        else:
            for call, reply in zip(self.unsettled, self._replies(read_json(outcome)), strict=True):
                call._accept(reply, outcome)
        # Only a failed tail is sent again, so that no call runs after one that was meant to follow it.
        waits = []
        for call in reversed(self.unsettled):
            if call.error is None or (wait := self._wait_to_repeat(call, call.error)) is None:
                break
            waits.append(wait)
        is_polling = any(_is_still_running(call.error) for call in self.unsettled)
        self.unsettled = self.unsettled[len(self.unsettled) - len(waits) :]
        self._retries += not is_polling
        return max(waits, default=0.0)

    def _wait_to_repeat(self, call: Pending[Any], error: TenantRpcError) -> float | None:
        options = self._options
        if _is_still_running(error):
            self._waited_for_first += (pause := error.retry_after_seconds or 1)
            return pause if options.max_retries and self._waited_for_first <= options.max_retry_wait else None
        if call is not self._keyed_call() or did_not_run(error):
            return options.wait_before_retry(error, self._retries, repeatable=call._procedure.kind == "query")
        self._may_have_run = True
        if isinstance(error, ApiError) and not (self._is_honored and error.http_status == 503):
            return None
        wait = options.wait_before_retry(error, self._retries, repeatable=True)
        self._in_doubt = None if wait is None or self._is_honored else call
        return wait

    def _settle_doubt(self, mutation: Pending[Any], answer: Outcome) -> float:
        if not self._is_honored:
            is_down = isinstance(answer, TransportError) or answer.is_server_error
            wait = self._options.wait_before_retry(TransportError(""), self._retries, repeatable=is_down)
            if wait is not None:
                self._retries += 1
                return wait
            self.unsettled = self.unsettled[self.unsettled.index(mutation) + 1 :]
        self._in_doubt = None
        return 0.0

    def _keyed_call(self) -> Pending[Any] | None:
        mutations = [call for call in self.unsettled if call._procedure.kind == "mutation"]
        if len(mutations) != 1 or (mutations[0]._procedure.frequent and not self._options.idempotency_key):
            return None
        return mutations[0]

    def _body(self) -> bytes:
        entries = [
            b'{"jsonrpc":"2.0","id":%d,"method":%b,"params":%b}'
            % (at, dumps(call._procedure.name), call._params)
            for at, call in enumerate(self.unsettled)
        ]
        return entries[0] if len(entries) == 1 else b"[%b]" % b",".join(entries)

    def _replies(self, body: Any) -> list[Any]:
        count = len(self.unsettled)
        if not isinstance(body, list):
            # An error may refuse the request as a whole, but a result answers one call.
            return [body if count == 1 or (isinstance(body, dict) and "result" not in body) else None] * count
        by_id = {str(reply.get("id")): reply for reply in body if isinstance(reply, dict)}
        return [by_id.get(str(at)) for at in range(count)]


def _is_still_running(error: TenantRpcError | None) -> bool:
    return isinstance(error, ApiError) and error.reason == "IDEMPOTENCY_IN_PROGRESS"
