"""The I/O, once for the sync client and once for the async one."""

import asyncio
import time
from collections.abc import AsyncGenerator, Generator, Mapping
from contextlib import aclosing
from dataclasses import dataclass
from typing import Any

import httpx

from ._calls import Pending, Procedure, next_page
from ._errors import TenantRpcError, TransportError
from ._exchange import Exchange
from ._http import network_failure, note_key_expiry
from ._options import Options
from ._streams import Subscription, is_event_stream


@dataclass(frozen=True)
class Sender:
    http: httpx.Client
    options: Options

    def send(self, calls: list[Pending[Any]]) -> None:
        exchange = Exchange(calls, self.options)
        while exchange.unsettled:
            outcome: httpx.Response | TransportError
            try:
                outcome = self.http.request(**exchange.request())
            except httpx.RequestError as cause:
                outcome = network_failure(cause, self.options)
            if wait := exchange.settle(outcome):
                time.sleep(wait)

    def call(self, procedure: Procedure, params: Mapping[str, Any]) -> Any:
        self.send([call := Pending[Any](procedure, params)])
        return call.result()

    def iterate(self, procedure: Procedure, params: Mapping[str, Any] | None) -> Any:
        while params is not None:
            self.send([call := Pending[Any](procedure, params)])
            yield from call.result().items
            params = next_page(call, params)

    def stream(self, procedure: Procedure, params: Mapping[str, Any]) -> Any:
        subscription = Subscription(procedure, params, self.options)
        while not subscription.finished:
            try:
                yield from self._listen(subscription)
            except TenantRpcError as error:
                time.sleep(subscription.wait_or_raise(error))

    def _listen(self, subscription: Subscription) -> Generator[Any, None, None]:
        try:
            with self.http.stream(**subscription.request()) as response:
                note_key_expiry(response, self.options)
                if not is_event_stream(response):
                    response.read()
                    raise subscription.refusal(response)
                for chunk in response.iter_bytes():
                    yield from subscription.read(chunk, response)
                    if subscription.finished:
                        return
        except httpx.RequestError as cause:
            raise network_failure(cause, self.options) from cause
        raise subscription.cut_short()


@dataclass(frozen=True)
class AsyncSender:
    http: httpx.AsyncClient
    options: Options

    async def send(self, calls: list[Pending[Any]]) -> None:
        exchange = Exchange(calls, self.options)
        while exchange.unsettled:
            outcome: httpx.Response | TransportError
            try:
                outcome = await self.http.request(**exchange.request())
            except httpx.RequestError as cause:
                outcome = network_failure(cause, self.options)
            if wait := exchange.settle(outcome):
                await asyncio.sleep(wait)

    async def call(self, procedure: Procedure, params: Mapping[str, Any]) -> Any:
        await self.send([call := Pending[Any](procedure, params)])
        return call.result()

    async def iterate(self, procedure: Procedure, params: Mapping[str, Any] | None) -> Any:
        while params is not None:
            await self.send([call := Pending[Any](procedure, params)])
            for item in call.result().items:
                yield item
            params = next_page(call, params)

    async def stream(self, procedure: Procedure, params: Mapping[str, Any]) -> Any:
        subscription = Subscription(procedure, params, self.options)
        while not subscription.finished:
            try:
                async with aclosing(self._listen(subscription)) as events:
                    async for event in events:
                        yield event
            except TenantRpcError as error:
                await asyncio.sleep(subscription.wait_or_raise(error))

    async def _listen(self, subscription: Subscription) -> AsyncGenerator[Any, None]:
        try:
            async with self.http.stream(**subscription.request()) as response:
                note_key_expiry(response, self.options)
                if not is_event_stream(response):
                    await response.aread()
                    raise subscription.refusal(response)
                async for chunk in response.aiter_bytes():
                    for event in subscription.read(chunk, response):
                        yield event
                    if subscription.finished:
                        return
        except httpx.RequestError as cause:
            raise network_failure(cause, self.options) from cause
        raise subscription.cut_short()
