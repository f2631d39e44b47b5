import pytest
from argon2 import PasswordHasher

from server.services.accounts import passwords
from tests.support.people import BEHIND_PROXY, join


@pytest.fixture(autouse=True)
def _cheap_password_hashes(request, monkeypatch):
    """These tests hash hundreds of passwords. One that is about the hash asks for `real_password_hashes`."""
    if "real_password_hashes" not in request.fixturenames:
        monkeypatch.setattr(passwords, "_HASHER", PasswordHasher(time_cost=1, memory_cost=8, parallelism=1))


@pytest.fixture
def real_password_hashes():
    """Leaves passwords to be hashed at the product's own cost."""


@pytest.fixture
async def server(serve):
    return await serve(**BEHIND_PROXY)


@pytest.fixture
async def person(admin):
    """A signed-in admin of the `admin` key's organization."""
    return await join(admin)
