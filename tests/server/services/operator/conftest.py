import pytest

from tests.support import metered
from tests.support.people import BEHIND_PROXY


@pytest.fixture
async def server(serve):
    return await serve(procedures=metered.__file__, **BEHIND_PROXY)
