import pytest

from server.services.chat import answering
from tests.support.model import open_fake_model


@pytest.fixture
async def model(aiohttp_server):
    fake = await open_fake_model(aiohttp_server)
    yield fake
    fake.release()


@pytest.fixture
async def server(serve, model):
    """Here, the server of `admin` and `stranger` has a model."""
    return await serve(**model.settings)


@pytest.fixture
async def two_servers(serve, model, mongo_url):
    return [await serve(mongo_url=mongo_url, **model.settings) for _ in range(2)]


@pytest.fixture
def patient(monkeypatch):
    """A reconnect is in time however slow the machine is."""
    monkeypatch.setattr(answering, "RECONNECT_SECONDS", 60)
