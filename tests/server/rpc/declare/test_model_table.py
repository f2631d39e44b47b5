"""Whatever pydantic reads and writes for a model, every route and the storage do too."""

import json
import re
from datetime import datetime

from hypothesis import given, settings

from schemas.base import format_time
from tests.support import model_table
from tests.support.api import rpc
from tests.support.example_counts import examples
from tests.support.model_table import CASES
from tests.support.streams import subscribe

_TIME = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+Z")


def drawn(strategy):
    found = []
    settings(max_examples=examples(6))(given(strategy)(lambda value: found.append(value)))()
    return found


def as_pydantic_writes(name, model, sent):
    """The JSON, with times in the API's form, and how many of those it has."""
    text = model.model_validate_json(json.dumps(sent)).model_dump_json(by_alias=True, warnings=False)
    if name == "jsonOnly":
        return json.loads(text), 0
    text, times = _TIME.subn(lambda found: format_time(datetime.fromisoformat(found[0])), text)
    return json.loads(text), times


def from_superjson(payload, times):
    """Check that the table has every time, and give big integers back their type."""
    table = payload.get("meta", {}).get("values", {})
    assert list(table.values()).count(["Date"]) == times
    if table.get("v") == ["bigint"]:
        return {"v": int(payload["json"]["v"])}
    return payload["json"]


async def check(admin, name, model, sent, *, on_every_route):
    expected, times = as_pydantic_writes(name, model, sent)
    method = f"table.{name}"
    echoed, stored = await (await admin.post([rpc(method, sent), rpc(f"{method}Stored", sent, 2)])).json()
    assert echoed.get("result", echoed) == expected
    assert "result" in stored, stored
    for record in stored["result"]:
        assert {field: record[field] for field in record.keys() - {"id", "touched"}} == expected
    wrapped = await (await admin.post({"json": sent}, f"/api/trpc/{method}")).json()
    assert from_superjson(wrapped["result"]["data"], times) == expected
    if on_every_route:
        lines = await admin.post(
            {"0": sent}, f"/trpc/{method}?batch=1", headers={"trpc-accept": "application/jsonl"}
        )
        assert json.loads((await lines.text()).splitlines()[1])[2][0][0]["result"]["data"] == expected
        assert (await (await subscribe(admin, f"{method}Events", sent)).finish()).events == [expected]


async def test_every_value_comes_back_as_pydantic_writes_it(serve, subtests, recwarn):
    admin = await (await serve(procedures=model_table.__file__)).new_organization()
    await admin.call("apiKeys.update", id=admin.id, rateLimitEnabled=False)
    for name, (model, inputs) in CASES.items():
        with subtests.test(name):
            for position, sent in enumerate(reversed(drawn(inputs))):
                await check(admin, name, model, sent, on_every_route=position == 0)
    # pydantic's warnings quote values, and would reach the log.
    assert not [each for each in recwarn if each.category is UserWarning]
