import pytest

from tests.support.people import BEHIND_PROXY, join


@pytest.fixture
async def server(serve):
    return await serve(**BEHIND_PROXY)


@pytest.fixture
async def person(admin):
    """A signed-in admin of the `admin` key's organization."""
    return await join(admin)
