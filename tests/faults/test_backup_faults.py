import gzip
import os
from concurrent.futures import ThreadPoolExecutor

from pymongo import MongoClient
from pymongo.errors import OperationFailure

from server.auth.records import KEYS
from tests.support.processes import COMMAND, create_organization, run_cli, wait_for

# Makes the command line stop at one document, with its snapshot open, until the test closes a pipe.
STALLING = """
import bson, pathlib

def encode(row, *rest, encode=bson.encode, **options):
    if "noise" in row.get("document", ()):
        pathlib.Path("gate").read_bytes()
    return encode(row, *rest, **options)

bson.encode = encode
"""


def test_a_backup_that_outlives_its_snapshot_says_so(secured, database_name, tmp_path):
    url = secured.add_user(database_name)
    os.mkfifo(tmp_path / "gate")
    with (
        MongoClient(secured.url_for("root", database_name), w="majority") as root,
        ThreadPoolExecutor() as pool,
    ):
        database = root.get_database()
        database.a.insert_one({"noise": "wait"})
        database.b.insert_one({})
        backup = pool.submit(
            run_cli, "backup", "slow", "--mongo-url", url, cwd=tmp_path, timeout=120, prelude=STALLING
        )
        with (tmp_path / "gate").open("wb"):
            moment = database.command("ping")["operationTime"]

            def history_is_gone():
                database.b.insert_one({})
                try:
                    database.command("find", "b", readConcern={"level": "snapshot", "atClusterTime": moment})
                except OperationFailure as error:
                    return error.details["codeName"] == "SnapshotTooOld"

            root.admin.command("setParameter", minSnapshotHistoryWindowInSeconds=0)
            wait_for(history_is_gone)
            root.admin.command("setParameter", minSnapshotHistoryWindowInSeconds=300)
    assert backup.result().returncode == 1
    assert "minSnapshotHistoryWindowInSeconds" in backup.result().stderr
    assert [path.name for path in tmp_path.iterdir()] == ["gate"]


def test_a_backup_whose_snapshot_is_refused_starts_again_a_few_times(secured, database_name, tmp_path):
    url = secured.add_user(database_name)
    create_organization("--mongo-url", url, cwd=tmp_path)
    unavailable = {"failCommands": ["find"], "namespace": f"{database_name}.{KEYS}", "errorCode": 246}
    with secured.failing("failCommand", **unavailable):
        assert "no snapshot" in run_cli("backup", "none", "--mongo-url", url, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())
    with secured.failing("failCommand", {"times": 2}, **unavailable):
        run_cli("backup", "retried", "--mongo-url", url, cwd=tmp_path, check=True)
    run_cli("backup", "plain", "--mongo-url", url, cwd=tmp_path, check=True)
    retried, plain = (gzip.decompress((tmp_path / name).read_bytes()) for name in ("retried", "plain"))
    assert retried == plain


def test_a_restore_builds_the_indexes(empty_mongo_url, tmp_path):
    copy = empty_mongo_url.replace("?", "_copy?")
    create_organization("--mongo-url", empty_mongo_url, cwd=tmp_path)
    run_cli("backup", "saved", "--mongo-url", empty_mongo_url, cwd=tmp_path, check=True)
    # A new Python, since it is imports that declare the indexes.
    run_cli("restore", "saved", "--mongo-url", copy, cwd=tmp_path, check=True, command=COMMAND)
    with MongoClient(copy) as client:
        assert client.get_database()[KEYS].index_information()["lookups_1"]["unique"]
