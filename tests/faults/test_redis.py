"""A Redis that cannot count is refused at the start, shows in readiness, and is left when it is demoted."""

import ssl

import pytest
from redis import Redis

from server.settings import SetupError
from server.store.connect.redis_connection import open_redis
from tests.support.processes import free_port, run_cli
from tests.support.proxy import Proxy


async def refusal(url):
    with pytest.raises(SetupError) as raised:
        async with open_redis(url):
            pass
    assert "hunter" not in str(raised.value)
    return str(raised.value)


def command(redis, *words):
    with Redis(host="127.0.0.1", port=redis.port) as client:
        return client.execute_command(*words)


@pytest.mark.parametrize(
    "url",
    [
        "redis+sentinel://:hunter2@r.invalid",
        "redis://:hunter2@r.invalid:port",
        "redis://:hunter2@a.invalid:1,b.invalid:2",
        "redis://:hunter2@[::1",
        "redis://u.invalid:12/hunter2@r.invalid",
        "redis://u.invalid:12#hunter2@r.invalid",
        "redis://u.invalid:12?hunter2=x@r.invalid",
        "redis://:hunter2@r.invalid?ssl=true",
        "redis://r.invalid?pasword=hunter2",
        "redis://r.invalid?socket_timeout=hunter2",
        "rediss://r.invalid?ssl_cert_reqs=hunter2",
    ],
)
async def test_a_malformed_url_is_refused_with_the_right_form(url):
    message = await refusal(url)
    assert "with rediss:// for TLS" in message
    assert "Percent-encode" in message


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("rediss://r.invalid?ssl_ca_certs={0.authority}x", "Cannot read the ssl_ca_certs"),
        ("rediss://r.invalid?ssl_ca_certs={0.garbage}", "Cannot read the ssl_ca_certs"),
        ("rediss://r.invalid?ssl_certfile={0.client}&ssl_keyfile={0.server}", "with its private key"),
        ("rediss://r.invalid?ssl_certfile={0.encrypted}&ssl_password=hunter3", "password of that key"),
        ("redis://:hunter2@readonly..invalid", "DNS does not know"),
        ("redis://:hunter2@127.0.0.1:{port}", "connection was refused"),
        ("unix:///nowhere/redis.sock", "Cannot reach Redis"),
    ],
)
async def test_a_fault_in_the_url_is_named(certificates, url, words):
    assert words in await refusal(url.format(certificates, port=free_port()))


@pytest.mark.parametrize(
    ("options", "url", "words"),
    [
        ("--requirepass hunter2", "redis://{}", "refused the sign-in"),
        ("--requirepass hunter2", "redis://:hunter3@{}", "refused the sign-in"),
        ("", "redis://:hunter2@{}?protocol=2", "needs none"),
        ("--user app on >hunter2 ~* +@all -@scripting", "redis://app:hunter2@{}", "lacks a right"),
        ("--user app on >hunter2 ~* +@all -@write", "redis://app:hunter2@{}", "lacks a right"),
        ("--user app on >hunter2 ~other:* +@all", "redis://app:hunter2@{}", "lacks a right"),
        ("", "redis://{}/99", "ResponseError, code ERR"),
        ("", "rediss://{}?socket_connect_timeout=0.2", "rediss:// or redis://"),
        ("--rename-command EVALSHA other", "redis://{}", "ResponseError, code ERR"),
        ("", "redis://{}?socket_timeout=0", "Cannot reach Redis"),
        ("--maxmemory 1", "redis://{}", "Redis is full"),
        ("--replicaof 127.0.0.1 0", "redis://{}", "read-only replica"),
        ("--min-replicas-to-write 1", "redis://{}", "code NOREPLICAS"),
    ],
)
async def test_a_redis_that_cannot_count_is_refused(start_redis, options, url, words):
    assert words in await refusal(url.format(f"127.0.0.1:{start_redis(*options.split()).port}"))


async def test_a_fault_of_tls_is_named(start_redis, certificates):
    url = start_redis(tls=certificates).url
    trusting = f"{url}?ssl_ca_certs={certificates.authority}"
    assert "not trusted" in await refusal(url)
    assert "rediss:// or redis://" in await refusal(url.replace("rediss", "redis"))
    assert "client certificate" in await refusal(trusting)
    assert "client certificate" in await refusal(f"{trusting}&ssl_certfile={certificates.stranger}")
    assert "another host name" in await refusal(trusting.replace("127.0.0.1", "localhost"))
    expired = start_redis(tls=certificates.but(server=certificates.expired))
    assert "has expired" in await refusal(f"{expired.url}?ssl_ca_certs={certificates.authority}")


async def test_an_ordinary_private_authority_is_trusted(start_redis, certificates, monkeypatch):
    create = ssl.create_default_context

    def as_in_python_3_13(*arguments, **options):
        context = create(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    url = f"{start_redis(tls=certificates).url}?ssl_certfile={certificates.client}&ssl_ca_certs="
    async with open_redis(f"{url}{certificates.plain_authority}") as redis:
        await redis.check()
    assert "not trusted" in await refusal(f"{url}{certificates.other_authority}")


async def test_a_cluster_is_refused_at_the_start(start_redis, tmp_path):
    node = start_redis("--cluster-enabled", "yes", "--cluster-port", free_port())
    assert "Redis Cluster" in await refusal(node.url)
    command(node, "CLUSTER", "ADDSLOTS", *range(16384))
    done = run_cli("serve", "--port", 0, "--redis-url", node.url, cwd=tmp_path, timeout=20)
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
    assert "Redis Cluster" in done.stderr


@pytest.mark.parametrize(
    ("fault", "repair", "words"),
    [
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", "Redis is full"),
        ("REPLICAOF 127.0.0.1 0", "REPLICAOF NO ONE", "read-only replica"),
    ],
)
async def test_readiness_shows_a_redis_that_takes_no_writes(serve, start_redis, caplog, fault, repair, words):
    redis = start_redis()
    admin = await (await serve(redis_url=f"{redis.url}?decode_responses=true")).new_organization()
    command(redis, *fault.split())
    for _ in range(2):
        assert await admin.outcome() == "STORE_UNAVAILABLE"
        ready = await admin.request("GET", "/readyz")
        assert ready.status == 503
        assert words in (await ready.json())["error"]["message"]
    assert sum(words in message for message in caplog.messages) == 1
    command(redis, *repair.split())
    assert await admin.outcome() == "OK"
    assert (await admin.request("GET", "/readyz")).status == 200


async def test_a_failover_costs_no_call_once_the_address_has_moved(serve, start_redis):
    old, new = start_redis(), start_redis()
    async with Proxy(old.port) as address:
        admin = await (await serve(redis_url=f"redis://127.0.0.1:{address.port}")).new_organization()
        key = await admin.new_key(rateLimitMax=2)
        assert await key.outcome() == "OK"
        command(old, "REPLICAOF", "127.0.0.1", new.port)
        address.target = new.port
        assert [await key.outcome(), await key.outcome()] == ["OK", "RATE_LIMIT_EXCEEDED"]
        assert (await key.request("GET", "/readyz")).status == 200
