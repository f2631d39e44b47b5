import asyncio
from collections import Counter

import pytest

from tests.support.api import rpc
from tests.support.waiting import under_load


@pytest.fixture(scope="module", params=["mongodb", "redis"])
def servers(request, launch_two):
    return launch_two(
        *(["--redis-url", request.getfixturevalue("redis_url")] if request.param == "redis" else [])
    )


@pytest.fixture
async def admin(new_admin, mongo_url, servers):
    return await new_admin(mongo_url, servers[0])


LIMITS_OF_30 = [
    {"rateLimitMax": 30, "rateLimitStrategy": "fixed-window"},
    {"rateLimitMax": 30, "rateLimitStrategy": "moving-window"},
    {"rateLimitMax": 30, "rateLimitStrategy": "sliding-window-counter"},
    {"quota": {"max": 30, "period": "month"}},
]


async def test_exactly_the_limit_passes_over_two_servers(admin, servers):
    for limit in LIMITS_OF_30:
        key = await admin.new_key(**limit)
        callers = [key.but(url=server.url) for server in servers]
        outcomes = Counter(await asyncio.gather(*(caller.outcome() for caller in callers * 100)))
        assert outcomes == {"OK": 30, "QUOTA_EXCEEDED" if "quota" in limit else "RATE_LIMIT_EXCEEDED": 170}

        await admin.call("apiKeys.resetLimits", id=key.id)
        responses = await asyncio.gather(*(caller.post([rpc("auth.whoami")] * 20) for caller in callers * 5))
        replies = [reply for response in responses for reply in await response.json()]
        assert Counter(reply.get("error", {}).get("code") for reply in replies) == {None: 30, -32029: 170}


async def test_a_busy_server_does_not_starve_another_of_the_same_key(admin, servers):
    key = await admin.new_key(rateLimitMax=10**9)
    async with under_load(*[key] * 16, pause=0) as busy:
        quiet = Counter([await key.but(url=servers[1].url).outcome() for _ in range(50)])
    assert (set(busy), quiet) == ({"OK"}, {"OK": 50})
    (allowance,) = await admin.call("apiKeys.allowances", ids=[key.id])
    assert allowance["windows"][0]["remaining"] == 10**9 - busy["OK"] - 50
