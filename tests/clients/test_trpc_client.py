import pytest

from tests.support.node import run_node


@pytest.mark.parametrize("path", ["/api/trpc", "/trpc"])
@pytest.mark.parametrize("link", ["httpLink", "httpBatchLink", "httpBatchStreamLink"])
async def test_the_stock_client(admin, link, path):
    assert await run_node("trpc.mjs", link, path, client=admin) == "passed\n"
