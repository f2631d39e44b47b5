import secrets

import pytest

from tests.support.certificates import Certificates
from tests.support.processes import RedisProcess
from tests.support.replica_set import ReplicaSet


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return Certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="package")
def secured(tmp_path_factory, certificates):
    """A MongoDB that wants TLS, a client certificate and a password."""
    replica_set = ReplicaSet(tmp_path_factory.mktemp("secured"), auth=True, tls=certificates)
    yield replica_set
    replica_set.stop()


@pytest.fixture
def database_name():
    return f"test_{secrets.token_hex(4)}"


@pytest.fixture
def start_redis(tmp_path_factory):
    started = []

    def start(*options, tls=None):
        started.append(RedisProcess(tmp_path_factory.mktemp("redis"), *options, tls=tls))
        return started[-1]

    yield start
    for redis in started:
        redis.stop()
