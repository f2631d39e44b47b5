"""What the clients and batches have besides their procedures."""

import copy
from dataclasses import replace
from typing import Generic, Self, TypedDict, TypeVar, Unpack

import httpx

from ._calls import Queue
from ._options import Options, read_headers, read_url
from ._senders import AsyncSender, Sender

Http = TypeVar("Http", httpx.Client, httpx.AsyncClient)


class _Patience(TypedDict, total=False):
    timeout: float
    max_retries: int
    max_retry_wait: float


class _Changes(_Patience, total=False):
    idempotency_key: str | None


class _Configured(Generic[Http]):
    _rpc_path = "/rpc"
    _key_setting = "API_KEY"

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        organization_id: str | None = None,
        *,
        timeout: float = 90,
        max_retries: int = 2,
        max_retry_wait: float = 60,
        http_client: Http | None = None,
    ) -> None:
        """Times are in seconds. An `http_client` that you pass is yours to close."""
        headers = read_headers(api_key, self._key_setting, organization_id)
        url = read_url(url, self._rpc_path)
        self._options = Options(url, self._rpc_path, headers, timeout, max_retries, max_retry_wait)
        self._owns_http = http_client is None
        self._http: Http = http_client or self._connect()

    def _connect(self) -> Http:
        raise NotImplementedError

    def with_options(self, **changes: Unpack[_Changes]) -> Self:
        """A client with other time-outs or retries, on the same connections.

        Give an `idempotency_key` for one mutation that another process may repeat.
        """
        changed = copy.copy(self)
        changed._options = replace(self._options, **changes)
        changed._owns_http = False
        return changed


class Client(_Configured[httpx.Client]):
    def _connect(self) -> httpx.Client:
        return httpx.Client()

    @property
    def _sender(self) -> Sender:
        return Sender(self._http, self._options)

    def close(self) -> None:
        if self._owns_http:
            self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(_Configured[httpx.AsyncClient]):
    def _connect(self) -> httpx.AsyncClient:
        return httpx.AsyncClient()

    @property
    def _sender(self) -> AsyncSender:
        return AsyncSender(self._http, self._options)

    async def close(self) -> None:
        if self._owns_http:
            await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class Batch:
    def __init__(self, sender: Sender) -> None:
        self._sender = Queue()
        self._carrier = sender

    def send(self, *, raise_on_error: bool = True) -> None:
        """Run the calls in order. Each gets its own outcome; then the first error, if any, is raised."""
        self._carrier.send(calls := self._sender.take())
        for call in calls if raise_on_error else ():
            call.result()


class AsyncBatch:
    def __init__(self, sender: AsyncSender) -> None:
        self._sender = Queue()
        self._carrier = sender

    async def send(self, *, raise_on_error: bool = True) -> None:
        """Run the calls in order. Each gets its own outcome; then the first error, if any, is raised."""
        await self._carrier.send(calls := self._sender.take())
        for call in calls if raise_on_error else ():
            call.result()
