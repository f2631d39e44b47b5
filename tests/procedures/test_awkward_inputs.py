"""No input to a built-in procedure causes a 5xx, which would be refunded.

Raise BATCHES to search further.
"""

import asyncio
import base64
from collections import Counter, defaultdict

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from schemas.errors import ERRORS
from tests.procedures.test_every_procedure import (
    DOCUMENT,
    METHODS,
    attempt,
    id_prefixes,
    make_one_of_each,
    params_for,
)
from tests.support.example_counts import examples
from tests.support.people import BEHIND_PROXY, join, visitor

BATCHES = 1
CALLS_AT_ONCE = examples(8)
QUERIES = [name for name, method in METHODS.items() if method["x-kind"] == "query"]

TEXTS = [
    *(
        "",
        " ",
        "a",
        "0",
        "*",
        ".",
        "a.b",
        "$gt",
        "%",
        "\\",
        "(",
        "a\nb",
        "\0",
        "\ud800",
        "\ufeff",
        "İß",
        "😀",
        "²",
        "٣",
    ),
    *("-1", "1e999", "9" * 30, "a@example.com", "é@é.example.com", "::1", "0.0.0.0/0", "::1%a", "1.2.3.4/99"),
    *("W10=", "e30=", "bnVsbA==", "WzFlOTk5LCJhIl0=", "AAAA", "====", "UTC", "../a", "key_", "org:*"),
]
TIMES = [
    *("0001-01-01T00:00:00Z", "0001-01-01T00:00:00+23:59", "0001-01-02T00:00:00Z", "1969-12-31T23:59:59Z"),
    *("2024-02-29T23:59:59.999999Z", "2030-01-01T00:00:00", "2090-01-31T00:00:00-12:00"),
    *("9999-12-31T23:59:59.999999Z", "9999-12-31T23:59:59-23:59", "9999-12-01T00:00:00Z"),
]
INTEGERS = [0, 1, -1, 60, 2**31, 2**53, 2**63 - 1, -(2**63), 2**63, 2**64]
FREE_FORM = [None, True, 1e308, 2**63 - 1, 2**63, "\0", "x" * 5000, [[1], [2]], {"$gt": {"a.b": {"": 1}}}]


class Inputs:
    """Makes values of a schema's types, at the edges of what it allows and just past them."""

    def __init__(self, random, ids):
        self.random, self.ids = random, defaultdict(lambda: "unknown", ids)

    def params(self, name):
        """The procedure's example, with up to three params added or replaced."""
        known = METHODS[name]["params"]
        chosen = self.random.sample(known, min(len(known), self.random.randint(1, 3)))
        params = params_for(name, self.ids) | {each["name"]: self.value(each["schema"]) for each in chosen}
        if "url" in params:
            # The server never looks up a name that is reserved for examples.
            params["url"] = f"https://example.com/{self.random.choice(TEXTS)}"
        return params

    def value(self, schema):
        pick = self.random.choice
        if "$ref" in schema:
            return self.value(DOCUMENT["components"]["schemas"][schema["$ref"].rpartition("/")[2]])
        if schema.get("examples") and self.random.random() < 0.3:
            return pick(schema["examples"])
        if "anyOf" in schema:
            return self.value(pick(schema["anyOf"]))
        if "enum" in schema:
            return pick(schema["enum"])
        match schema.get("type"):
            case "null":
                return None
            case "boolean":
                return pick([True, False])
            case "integer" | "number":
                return pick([schema.get("minimum", 0), schema.get("maximum", 2**63 - 1), pick(INTEGERS)])
            case "string":
                return self.text(schema)
            case "array":
                items = [self.value(schema["items"]) for _ in range(pick([0, 1, 1, 2]))]
                return pick([items, items, items[:1] * min(schema.get("maxItems", 200), 200)])
            case "object" if "properties" in schema:
                return {
                    name: self.value(inner)
                    for name, inner in schema["properties"].items()
                    if name in schema.get("required", ()) or self.random.random() < 0.25
                }
            case "object":
                return {pick(TEXTS): pick(FREE_FORM)}
        return pick(FREE_FORM)

    def text(self, schema):
        pick = self.random.choice
        if schema.get("format") == "date-time":
            return pick(TIMES)
        if (prefixes := id_prefixes(schema)) and self.random.random() < 0.7:
            return self.ids[min(prefixes)]
        text = pick(TEXTS)
        longest = min(schema.get("maxLength", 3000), 20_000)
        encoded = base64.b64encode(text.encode(errors="surrogatepass")).decode()
        return pick([text, text, text, (text * longest)[:longest], encoded, pick(sorted(self.ids.values()))])


@pytest.fixture
async def server(serve):
    return await serve(**BEHIND_PROXY)


@settings(max_examples=1, phases=[Phase.generate])
@given(random=st.randoms(use_true_random=True))
async def test_no_input_causes_a_5xx(server, random):
    outcomes, faults = Counter(), []

    async def call(client, name, params):
        reason, _, results = await attempt(client, name, params)
        outcomes[reason] += 1
        if reason != "OK" and ERRORS[reason].http_status >= 500:
            faults.append((name, reason, ascii(params)[:300]))
        if results and name in ("apiKeys.create", "apiKeys.rotate", "auth.createToken"):
            await call(client.but(key=results[0].get("token") or results[0]["key"]), "auth.whoami", {})

    person = await join(await server.new_organization())
    for name, method in METHODS.items():
        if not method["params"]:
            continue
        # Its own organization, since a call may delete a thing or set a policy that locks the caller out.
        admin = await server.new_organization()
        await admin.call("apiKeys.update", id=admin.id, rateLimitEnabled=False)
        inputs = Inputs(random, await make_one_of_each(admin))
        for _ in range(BATCHES):
            client = visitor(admin) if method["x-public"] else person if method["x-session-only"] else admin
            batch = [inputs.params(name) for _ in range(CALLS_AT_ONCE)]
            await asyncio.gather(*(call(client, name, params) for params in batch))
        # What was stored must also be readable.
        for query in QUERIES if method["x-kind"] == "mutation" else ():
            if query.partition(".")[0] in ("audit", name.partition(".")[0]):
                await call(admin, query, params_for(query, inputs.ids))
    assert not faults
    assert outcomes["OK"] > outcomes.total() / 5
