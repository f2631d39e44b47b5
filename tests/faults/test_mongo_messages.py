"""A common fault of MongoDB or of --mongo-url is named, and no message holds the password."""

import socketserver
import threading
import warnings

import dns.message
import dns.rcode
import dns.rdatatype
import dns.resolver
import dns.rrset
import pytest

from server.settings import SetupError
from server.store.database import connect
from tests.support.api import Client
from tests.support.processes import create_organization, free_port, run_cli

QUICKLY = "serverSelectionTimeoutMS=700"


async def refusal(url):
    with pytest.raises(SetupError) as raised:
        async with connect(url):
            pass
    assert "hunter" not in str(raised.value)
    return str(raised.value)


@pytest.mark.parametrize(
    "url",
    [
        "mongo://u:hunter2@db.invalid",
        "mongodb://u:hunter2@",
        "mongodb://u:hunter2@db.invalid:99999",
        "mongodb://u:hunter2",
        "mongodb://u:hunter2@::1",
        "mongodb://u:hunter2@x@db.invalid",
        "mongodb://u:hunter2%@db.invalid",
        "mongodb://u.invalid:12/hunter2@db.invalid",
        "mongodb://u.invalid:12?hunter2=x@db.invalid",
        "mongodb://:hunter2@db.invalid",
        "mongodb://u:hunter2@db.invalid/a b",
        "mongodb://u:hunter2@db.invalid/?tls",
        "mongodb://db.invalid/?tls=true&ssl=false",
        "mongodb://u:hunter2@db.invalid/?authMechanism=MONGODB-X509",
        "mongodb+srv://u:hunter2@db.invalid:27017",
    ],
)
async def test_a_malformed_url_is_refused_with_the_right_form(url):
    message = await refusal(url)
    assert "Write it as mongodb://" in message
    assert "Percent-encode" in message


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("mongodb://u:hunter2@db.invalid/?tlsCAFile={0.authority}x", "Cannot read the tlsCAFile"),
        ("mongodb://db.invalid/?tlsCAFile={0.garbage}", "Cannot read the tlsCAFile"),
        ("mongodb://db.invalid/?tlsCRLFile={0.garbage}x", "Cannot read the tlsCRLFile"),
        ("mongodb://db.invalid/?tlsCertificateKeyFile={0.client}x", "Cannot read the tlsCertificateKeyFile"),
        ("mongodb://db.invalid/?tlsCertificateKeyFile={0.mismatched}", "with its private key"),
        ("mongodb://db.invalid/?tlsCertificateKeyFile={0.encrypted}", "password of that key"),
        (f"mongodb://u:hunter2@db..invalid/?{QUICKLY}", "DNS does not know"),
        (f"mongodb://u:hunter2@127.0.0.1:{{port}}/?{QUICKLY}", "connection was refused"),
        (f"mongodb://%2Fnowhere%2Fmongod.sock/?{QUICKLY}", "Cannot reach MongoDB"),
    ],
)
async def test_a_fault_in_the_url_is_named(certificates, url, words):
    assert words in await refusal(url.format(certificates, port=free_port()))


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        ("hunter2", "hunter3", "refused the sign-in"),
        ("&authSource=admin", "", "refused the sign-in"),
        ("root:hunter2@", "", "is missing or lacks a right"),
        ("replicaSet=test", "replicaSet=test&readConcernLevel=high", "OperationFailure, code"),
        ("replicaSet=test", "replicaSet=other", "any replicaSet option"),
        ("/tenantrpc?", f"/{'x' * 70}?", "code 73 InvalidNamespace"),
        ("{0.authority}", "{0.other_authority}", "certificate is not trusted"),
        ("&tlsCAFile={0.authority}", "", "certificate is not trusted"),
        ("127.0.0.1", "localhost", "for another host name"),
        ("&tlsCertificateKeyFile={0.client}", "", "client certificate"),
        ("{0.client}", "{0.stranger}", "client certificate"),
        ("&tls=true&tlsCAFile={0.authority}&tlsCertificateKeyFile={0.client}", "", "tls=true"),
    ],
)
async def test_a_secured_mongodb_that_refuses_is_explained(secured, certificates, right, wrong, words):
    url = secured.url_for("root").replace(right.format(certificates), wrong.format(certificates))
    assert words in await refusal(f"{url}&{QUICKLY}")


async def test_another_program_at_the_port_is_explained(start_redis, certificates):
    expired = start_redis("--tls-auth-clients", "no", tls=certificates.but(server=certificates.expired))
    url = f"mongodb://127.0.0.1:{expired.port}/?tlsCAFile={certificates.authority}&{QUICKLY}"
    assert "has expired" in await refusal(url)
    assert "host and port" in await refusal(f"mongodb://127.0.0.1:{start_redis().port}/?{QUICKLY}")


@pytest.fixture
def dns_records(monkeypatch):
    """The records of a DNS server on loopback, which this process then uses. None is a failure."""
    records = {}

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            query = dns.message.from_wire(self.request[0])
            reply, asked = dns.message.make_response(query), query.question[0]
            kind = dns.rdatatype.to_text(asked.rdtype)
            if records.get(kind):
                reply.answer.append(dns.rrset.from_text(asked.name, 60, "IN", kind, records[kind]))
            else:
                reply.set_rcode(dns.rcode.SERVFAIL if kind in records else dns.rcode.NXDOMAIN)
            self.request[1].sendto(reply.to_wire(), self.client_address)

    with socketserver.UDPServer(("127.0.0.1", 0), Handler) as stub:
        resolver = dns.resolver.Resolver(configure=False)
        resolver.port, resolver.nameservers = stub.server_address[1], ["127.0.0.1"]
        monkeypatch.setattr(dns.resolver, "default_resolver", resolver)
        threading.Thread(target=stub.serve_forever, args=(0.01,)).start()
        yield records
        stub.shutdown()


@pytest.mark.parametrize("records", [{}, {"SRV": None}, {"SRV": "0 0 27017 db.elsewhere.invalid."}])
async def test_a_fault_of_an_srv_host_is_named(dns_records, records):
    dns_records.update(records)
    assert "records in DNS" in await refusal("mongodb+srv://u:hunter2@cluster.example.invalid/tenantrpc")


async def test_a_bad_option_is_ignored_as_before_but_named_without_its_value(mongo_url, caplog):
    with warnings.catch_warnings(action="error", category=UserWarning):
        async with connect(f"{mongo_url}&pasword=hunter2&retryWrites=hunter2"):
            pass
    assert "pasword in --mongo-url is unknown" in caplog.text
    assert "retryWrites in --mongo-url is unknown or has a bad value" in caplog.text
    assert "hunter2" not in caplog.text


async def test_time_outs_in_the_url_win(mongo_url):
    given = "&serverselectiontimeoutms=9000&connectTimeoutMS=8000&socketTimeoutMS=70000&wTimeoutMS=600&w=1"
    for url, seconds, extra in [
        (mongo_url, (3, 3, 30), {}),
        (mongo_url + given, (9, 8, 70), {"wtimeout": 600}),
    ]:
        async with connect(url) as database:
            options = database.handle.client.options
            pool = options.pool_options
            assert (options.server_selection_timeout, pool.connect_timeout, pool.socket_timeout) == seconds
            assert database.handle.write_concern.document == {"w": "majority", **extra}


@pytest.mark.parametrize("command", [("serve", "--port", 0), ("orgs", "create", "Acme")], ids=lambda c: c[0])
def test_commands_print_one_line(secured, certificates, database_name, tmp_path, command):
    reader = secured.add_user(database_name, "read")
    missing_file = reader.replace(str(certificates.authority), "missing.pem")
    for url, words in [(reader, "needs the readWrite role"), (missing_file, "Cannot read the tlsCAFile")]:
        done = run_cli(*command, "--mongo-url", url, cwd=tmp_path, timeout=60)
        assert (done.returncode, len(done.stderr.splitlines())) == (1, 1), done.stderr
        assert words in done.stderr
        assert "hunter2" not in done.stderr


async def test_both_stores_serve_over_tls_with_the_least_rights(
    secured, certificates, database_name, start_redis, launch, http, tmp_path
):
    mongo_url = secured.add_user(database_name).replace(
        str(certificates.client), f"{certificates.encrypted}&tlsCertificateKeyFilePassword=hunter2"
    )
    rights = ["on", ">hunter2", "~tenantrpc:*", "+@scripting", "+@read", "+@write", "+@connection"]
    redis = start_redis("--user", "default", "off", "--user", "app", *rights, tls=certificates)
    files = f"ssl_ca_certs={certificates.authority}&ssl_certfile={certificates.client}"
    redis_url = f"{redis.url.replace('//', '//app:hunter2@')}?{files}"
    server = launch("--mongo-url", mongo_url, "--redis-url", redis_url, "--log-level", "debug")
    made = create_organization("--mongo-url", mongo_url, cwd=tmp_path)
    admin = Client(http, server.url, made["organizationId"], made["key"], made["keyId"])

    key = await admin.new_key(rateLimitMax=1)
    assert [await key.outcome(), await key.outcome()] == ["OK", "RATE_LIMIT_EXCEEDED"]
    await admin.call("apiKeys.revoke", id=key.id)
    assert await key.outcome() == "AUTH_KEY_REVOKED"
    assert (await admin.request("GET", "/readyz")).status == 200
    run_cli("backup", "saved", "--mongo-url", mongo_url, cwd=tmp_path, check=True)
    run_cli(
        "restore", "saved", "--mongo-url", secured.add_user(f"{database_name}_2"), cwd=tmp_path, check=True
    )
    assert server.stop() == 0
    assert "hunter2" not in server.log
