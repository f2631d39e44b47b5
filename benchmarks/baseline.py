"""The baseline: the least that aiohttp can do for a JSON-RPC call. No key, no limit, no store."""

import sys

import orjson
import uvloop
from aiohttp import web


async def reply(request: web.Request) -> web.Response:
    call_id = orjson.loads(await request.read())["id"]
    answer = {"jsonrpc": "2.0", "id": call_id, "result": {"ok": True}}
    return web.Response(body=orjson.dumps(answer), content_type="application/json")


def main(port: int) -> None:
    baseline = web.Application()
    baseline.add_routes([web.post("/rpc", reply)])
    web.run_app(
        baseline, host="127.0.0.1", port=port, access_log=None, print=None, loop=uvloop.new_event_loop()
    )


if __name__ == "__main__":
    main(int(sys.argv[1]))
