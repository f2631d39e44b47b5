import pytest

from tests.support.people import BEHIND_PROXY
from tests.support.webhooks import LOOPBACK, mongo_url, names, new_receiver, receiver  # noqa: F401


@pytest.fixture
async def server(serve):
    return await serve(**LOOPBACK, **BEHIND_PROXY)
