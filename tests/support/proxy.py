"""A TCP proxy on loopback, which stands for distance or for an address that a failover moves."""

import asyncio
import contextlib


class Proxy:
    """`target` is a port or a socket's path, and holds for new connections. `delay` is added to replies."""

    def __init__(self, target):
        self.target = target
        self.delay = 0.0
        self._writers = []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._join, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for writer in self._writers:
            writer.close()

    async def _join(self, from_client, to_client):
        if isinstance(self.target, int):
            from_store, to_store = await asyncio.open_connection("127.0.0.1", self.target)
        else:
            from_store, to_store = await asyncio.open_unix_connection(self.target)
        self._writers += [to_client, to_store]
        await asyncio.gather(self._pass(from_client, to_store), self._pass(from_store, to_client, late=True))

    async def _pass(self, reader, writer, late=False):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(2**20):
                await asyncio.sleep(self.delay if late else 0)
                writer.write(data)
