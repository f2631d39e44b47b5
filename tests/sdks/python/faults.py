"""usage: faults.py sync|async CASES. Makes the calls of faults.py's cases, and prints what came of each."""

import asyncio
import json
import logging
import sys
from concurrent.futures import ThreadPoolExecutor
from logging.handlers import BufferingHandler

import httpx
import tenantrpc_client as sdk
from pydantic_core import to_jsonable_python

CLIENT, HTTP = (
    (sdk.Client, httpx.Client()) if sys.argv[1] == "sync" else (sdk.AsyncClient, httpx.AsyncClient())
)
CALLS = {
    "query": lambda client: client.auth.whoami(),
    "mutation": lambda client: client.persona.create(name="made"),
    "verification": lambda client: client.api_keys.verify(key="unknown"),
}


async def settled(function, *arguments):
    result = await asyncio.to_thread(function, *arguments)
    return await result if asyncio.iscoroutine(result) else result


async def attempt(client, calls, session):
    if calls == ["stream"]:
        events = client.chat.stream_message(session_id=session, message="Hello?")
        return (
            await settled(list, events) if isinstance(client, sdk.Client) else [each async for each in events]
        )
    if len(calls) == 1:
        return await settled(CALLS[calls[0]], client)
    batch = client.batch()
    pending = [CALLS[call](batch) for call in calls]
    await settled(batch.send)
    return pending[0].result()


async def run(case):
    client = CLIENT(url=case["url"], timeout=case["timeout"], http_client=HTTP)
    try:
        result = await attempt(client, case["calls"], case["session"])
    except sdk.TenantRpcError as error:
        return {"outcome": type(error).__name__, "reason": getattr(error, "reason", None)}
    return {"outcome": "OK", "result": to_jsonable_python(result, by_alias=True)}


async def main():
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(60))
    logging.getLogger("tenantrpc_client").addHandler(logged := BufferingHandler(100))
    results = await asyncio.gather(*map(run, json.loads(sys.argv[2])))
    print(json.dumps([results, [record.getMessage() for record in logged.buffer]]))


asyncio.run(main())
