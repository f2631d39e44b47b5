import pytest

from server.services.operator import tenants
from server.store.database import connect
from tests.support.api import Client
from tests.support.processes import ServerProcess


@pytest.fixture(scope="module")
def launch_two(mongo_url, tmp_path_factory):
    """Two servers on one database, as processes of their own, shared by a module's tests."""
    started = []

    def start(*arguments):
        folder = tmp_path_factory.mktemp("cluster")
        started.extend(ServerProcess("--mongo-url", mongo_url, *arguments, cwd=folder) for _ in range(2))
        return [server.wait_until_ready() for server in started[-2:]]

    yield start
    for server in started:
        server.stop()


@pytest.fixture
def new_admin(http):
    """Makes an organization in the database at `url`, whose admin key has no limits."""

    async def make(url, server):
        async with connect(url) as database:
            made = await tenants.create_organization(database, "Test organization")
        admin = Client(http, server.url, made.organization_id, made.key, made.key_id)
        await admin.call("apiKeys.update", id=admin.id, rateLimitEnabled=False)
        return admin

    return make
