import json
import re
import socket
import stat
import subprocess

import psutil
import pytest
from pymongo import MongoClient

from server.settings import SetupError
from server.store.connect import mongod
from tests.support.api import rpc
from tests.support.processes import free_port, is_listening, require_program, run_cli, wait_for
from tests.support.waiting import eventually


def mongod_of(server):
    children = psutil.Process(server.process.pid).children()
    return next((child for child in children if child.name() == "mongod" and is_alive(child)), None)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def refusal(*arguments, cwd, **options):
    done = run_cli("serve", *arguments, cwd=cwd, timeout=60, **options)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (1, "", 1), done.stderr
    return done.stderr


async def test_a_first_start_prints_a_working_curl_line_once_and_a_restart_keeps_everything(
    launch, first_admin, tmp_path
):
    first = launch()
    admin = first_admin(first)
    require_program("curl")
    me, raised = (
        json.loads(subprocess.run(line, shell=True, capture_output=True, check=True).stdout)["result"]
        for line in re.findall(r"curl .*", first.output)
    )
    assert me["organizationId"] == admin.org
    assert ("1,000 calls an hour" in first.output, raised["rateLimitMax"]) == (True, 100_000)

    database = mongod_of(first)
    assert database.net_connections("inet") == []
    assert stat.S_IMODE((tmp_path / "tenantrpc-data/mongodb").stat().st_mode) == 0o700
    assert "Another tenantrpc server is using" in refusal("--port", 0, cwd=tmp_path)

    key = await admin.new_key(rateLimitMax=2)
    await key.post([rpc("auth.whoami")] * 2)
    assert first.stop() == 0
    assert not is_alive(database)

    # Longer than a socket's path may be, and with characters that mongod reads as separators.
    moved = (tmp_path / "tenantrpc-data").rename(tmp_path / ("moved, é " + "x" * 100))
    second = launch("--data-dir", moved)
    assert "trk_" not in second.output
    assert await key.but(url=second.url).outcome() == "RATE_LIMIT_EXCEEDED"
    assert (await admin.but(url=second.url).call("apiKeys.get", id=key.id))["totalRequests"] == 2


@pytest.mark.slow("fault")
async def test_a_kill_9_of_either_process_is_survived(launch, first_admin):
    first = launch()
    admin = first_admin(first)
    key, killed = await admin.new_key(), mongod_of(first)
    killed.kill()
    database = wait_for(lambda: not is_alive(killed) and mongod_of(first))

    async def reads_the_database():
        return await key.outcome("persona.list") == "OK"

    await eventually(reads_the_database)

    await admin.call("apiKeys.revoke", id=key.id)
    first.process.kill()
    first.process.wait()
    second = launch()
    assert not is_alive(database)
    assert await key.but(url=second.url).outcome() == "AUTH_KEY_REVOKED"
    database = mongod_of(second)
    second.process.kill()
    wait_for(lambda: not is_alive(database))


async def test_logs_are_json_with_the_request_id_and_no_secret(launch, first_admin):
    server = launch("--log-level", "debug")
    admin = first_admin(server)
    made = await admin.post(rpc("apiKeys.create", {"name": "line\nbreak"}))
    await admin.request("GET", f"/trpc/{admin.key}?key={admin.key}", headers={"X-Organization-ID": admin.key})
    with socket.create_connection(("127.0.0.1", int(server.url.rpartition(":")[2]))) as raw:
        raw.sendall(f"GET / HTTP/1.1\r\nX-API-Key {admin.key}\r\n\r\n".encode())
        raw.recv(1000)
    server.stop()
    lines = [json.loads(line) for line in server.log.splitlines()]
    assert [line["status"] for line in lines] == [200, 403, 400]
    assert (lines[0]["requestId"], lines[0]["calls"]) == (
        made.headers["X-Request-ID"],
        [["apiKeys.create", "OK"]],
    )
    assert "trk_" not in server.log


def test_an_external_database_gets_no_organization_and_settings_come_from_env_file(
    launch, empty_mongo_url, tmp_path
):
    (tmp_path / ".env").write_text(f"TENANTRPC_MONGO_URL={empty_mongo_url}\n")
    assert "trk_" not in launch().output
    assert not (tmp_path / "tenantrpc-data").exists()
    with MongoClient(empty_mongo_url) as client:
        assert client.get_database().meta.find_one({"_id": "format"})["version"] == 1


def test_a_taken_port_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "pass another --port" in refusal("--port", taken.getsockname()[1], cwd=tmp_path)


@pytest.mark.parametrize(
    ("url", "words"),
    [("mongodb://user:hunter2@127.0.0.1:{}/x", "Cannot reach"), ("http://user:hunter2@x", "not a usable")],
)
def test_a_bad_mongo_url_is_explained_without_its_password(tmp_path, url, words):
    message = refusal("--port", 0, "--mongo-url", url.format(free_port()), cwd=tmp_path)
    assert words in message
    assert "hunter2" not in message


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("--redis-url", "redis://:hunter2@127.0.0.1:{}"),
        ("--trusted-proxies", "everyone"),
        ("--public-url", "example.com"),
    ],
)
def test_a_bad_setting_stops_the_start_before_a_key_is_made(tmp_path, flag, value):
    message = refusal("--port", 0, flag, value.format(free_port()), cwd=tmp_path)
    assert flag in message
    assert "hunter2" not in message


def test_a_mongodb_without_transactions_is_explained(tmp_path):
    port = free_port()
    command = [mongod.find_binary().path, "--dbpath", tmp_path, "--port", str(port), "--nounixsocket"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as standalone:
        try:
            wait_for(lambda: is_listening(port))
            assert "--replSet" in refusal(
                "--port", 0, "--mongo-url", f"mongodb://127.0.0.1:{port}", cwd=tmp_path
            )
        finally:
            standalone.kill()


def test_a_newer_format_is_refused_and_left_alone(tmp_path, empty_mongo_url):
    with MongoClient(empty_mongo_url) as client:
        client.get_database().meta.insert_one({"_id": "format", "version": 99})
        assert "Upgrade tenantrpc" in refusal("--port", 0, "--mongo-url", empty_mongo_url, cwd=tmp_path)
        assert client.get_database().list_collection_names() == ["meta"]


@pytest.mark.slow("fault")
async def test_the_embedded_database_runs_the_mongod_that_is_named(launch, first_admin, tmp_path):
    def wrapper(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
        return ["--port", 0, "--mongod", f"./{name}"]

    named = wrapper("named", f'echo "$1" >> runs; exec {mongod.find_binary().path} "$@"')
    newer = wrapper("newer", "echo db version v99.0.1")
    assert "not a mongod 6.0 or later" in refusal("--port", 0, "--mongod", "nowhere", cwd=tmp_path)
    # One that fails to start must not leave the folder to its own series.
    assert "did not start" in refusal(*newer, cwd=tmp_path)

    server = launch(*named)
    admin = first_admin(server)
    assert await admin.outcome() == "OK"
    server.stop()
    assert "names 99.0. Nothing was changed" in refusal(*newer, cwd=tmp_path)
    listed = run_cli("orgs", "list", cwd=tmp_path, env={"TENANTRPC_MONGOD": "./named"}, check=True)
    assert admin.org in listed.stdout
    assert (tmp_path / "runs").read_text().count("--dbpath") == 2


def test_a_platform_with_no_binary_is_explained(monkeypatch):
    with pytest.raises(SetupError, match=r"made by MongoDB 4\.4"):
        mongod.find_binary("4.4")
    monkeypatch.setattr(mongod, "_WHEELS", ())
    monkeypatch.setenv("PATH", "")
    with pytest.raises(SetupError, match="--mongo-url"):
        mongod.find_binary()
