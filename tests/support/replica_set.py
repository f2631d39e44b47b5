"""A MongoDB replica set on loopback, whose members can be paused and killed."""

import contextlib
import secrets
import subprocess

from pymongo import MongoClient
from pymongo.errors import PyMongoError

from server.store.connect.mongod import find_binary
from tests.support.processes import free_port, is_listening, wait_for

PASSWORD = "hunter2"


class ReplicaSet:
    """With `auth`, it has the user `root`, and `add_user` makes more. With `tls`, it speaks only TLS."""

    def __init__(self, folder, size=1, *, auth=False, tls=None, **parameters):
        self._folder = folder
        self._has_auth = auth
        self.processes = {}
        parameters |= {"enableTestCommands": 1, "diagnosticDataCollectionEnabled": "false"}
        self._options = [f"--setParameter={name}={value}" for name, value in parameters.items()]
        query = ""
        if auth:
            key_file = folder / "members.key"
            key_file.write_text("sharedbythemembers")
            key_file.chmod(0o600)
            self._options += ["--keyFile", key_file]
        if tls:
            self._options += ["--tlsMode", "requireTLS", "--tlsCAFile", tls.authority]
            self._options += ["--tlsCertificateKeyFile", tls.server]
            query = f"&tls=true&tlsCAFile={tls.authority}&tlsCertificateKeyFile={tls.client}"
        ports = [free_port() for _ in range(size)]
        hosts = [f"127.0.0.1:{port}" for port in ports]
        self.url = f"mongodb://{','.join(hosts)}/tenantrpc?replicaSet=test{query}"
        for port in ports:
            self.start(port)
        members = [{"_id": number, "host": host} for number, host in enumerate(hosts)]
        timing = {"electionTimeoutMillis": 3000, "heartbeatIntervalMillis": 500}
        with MongoClient(f"mongodb://{hosts[0]}/?directConnection=true{query}") as client:
            client.admin.command("replSetInitiate", {"_id": "test", "members": members, "settings": timing})
        wait_for(self.primary_port)
        if auth:
            with MongoClient(self.url) as client:
                client.admin.command("createUser", "root", pwd=PASSWORD, roles=["root"])

    def url_for(self, user, database="tenantrpc"):
        url = self.url.replace("//", f"//{user}:{PASSWORD}@", 1).replace("/tenantrpc?", f"/{database}?")
        return f"{url}&authSource=admin"

    def add_user(self, database, role="readWrite", *admin_roles):
        """Return the URL of a new user with that role on `database`."""
        user = f"user{secrets.token_hex(4)}"
        with MongoClient(self.url_for("root")) as client:
            roles = [{"role": role, "db": database}, *admin_roles]
            client.admin.command("createUser", user, pwd=PASSWORD, roles=roles)
        return self.url_for(user, database)

    def start(self, port):
        data = self._folder / f"mongod-{port}"
        data.mkdir(exist_ok=True)
        options = f"--port {port} --replSet test --nounixsocket --oplogSize 64 --wiredTigerCacheSizeGB 0.25"
        command = [find_binary().path, "--dbpath", data, *options.split(), *self._options]
        self.processes[port] = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        wait_for(lambda: is_listening(port))

    def primary_port(self):
        try:
            with MongoClient(self.url, serverSelectionTimeoutMS=1000) as client:
                client.admin.command("ping")
                return client.primary[1]
        except PyMongoError:
            return None

    @contextlib.contextmanager
    def failing(self, fail_point, mode="alwaysOn", **data):
        """Turn on one of MongoDB's fail points, on the primary."""
        with MongoClient(self.url_for("root") if self._has_auth else self.url) as client:
            client.admin.command("configureFailPoint", fail_point, mode=mode, data=data)
            try:
                yield
            finally:
                client.admin.command("configureFailPoint", fail_point, mode="off")

    def stop(self):
        for process in self.processes.values():
            process.kill()
            process.wait()


@contextlib.contextmanager
def abandoned_transaction(url, organization_id):
    """Hold an organization's lock as a server does that died in a change."""
    with MongoClient(url, appname="tenantrpc") as dead, dead.start_session() as session:
        session.start_transaction()
        organizations = dead.get_database().organizations
        organizations.update_one({"_id": organization_id}, {"$inc": {"revision": 1}}, session=session)
        yield
