import pytest

from tests.support import metered
from tests.support.people import BEHIND_PROXY
from tests.support.tenants import Filled


@pytest.fixture
async def server(serve):
    return await serve(procedures=metered.__file__, **BEHIND_PROXY)


@pytest.fixture
async def filled(serve, cleared_mongo_url, clock):
    return await Filled.start(serve, cleared_mongo_url, clock)
