"""A MongoDB replica set on loopback, whose members can be paused and killed."""

import subprocess

from pymongo import MongoClient
from pymongo.errors import PyMongoError

from server.store.mongod import find_binary
from tests.support.processes import free_port, is_listening, wait_for


class ReplicaSet:
    def __init__(self, folder, size=1):
        self._folder = folder
        self.processes = {}
        ports = [free_port() for _ in range(size)]
        self.url = f"mongodb://{','.join(f'127.0.0.1:{port}' for port in ports)}/tenantrpc?replicaSet=test"
        for port in ports:
            self.start(port)
        members = [{"_id": number, "host": f"127.0.0.1:{port}"} for number, port in enumerate(ports)]
        timing = {"electionTimeoutMillis": 3000, "heartbeatIntervalMillis": 500}
        with MongoClient("127.0.0.1", ports[0], directConnection=True) as client:
            client.admin.command("replSetInitiate", {"_id": "test", "members": members, "settings": timing})
        wait_for(self.primary_port)

    def start(self, port):
        data = self._folder / f"mongod-{port}"
        data.mkdir(exist_ok=True)
        options = f"--port {port} --replSet test --nounixsocket --oplogSize 64 --wiredTigerCacheSizeGB 0.25"
        command = [find_binary().path, "--dbpath", data, *options.split()]
        self.processes[port] = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        wait_for(lambda: is_listening(port))

    def primary_port(self):
        try:
            with MongoClient(self.url, serverSelectionTimeoutMS=1000) as client:
                client.admin.command("ping")
                return client.primary[1]
        except PyMongoError:
            return None

    def stop(self):
        for process in self.processes.values():
            process.kill()
            process.wait()
