import psutil
import pytest
from aiohttp import ClientSession, TCPConnector

from server.settings import Settings, SetupError
from tenantrpc.serve.file_watcher import watching
from tests.support.processes import COMMAND, ServerProcess, wait_for

APP = """
import outside
from tenantrpc import Context, Router
own = Router("own")

@own.query("words", scope=None)
async def words(ctx: Context) -> list[str]:
    from parts import beside
    return [beside.WORD, outside.WORD]
"""


@pytest.fixture
async def http():
    """Keeps no connection, since a reload closes it."""
    async with ClientSession(connector=TCPConnector(force_close=True)) as session:
        yield session


async def test_each_edit_is_served_on_the_same_port_and_database(tmp_path, first_admin):
    app, beside, outside = (
        tmp_path / name for name in ("app/app.py", "app/parts/beside.py", "lib/outside.py")
    )
    for file, source in ((app, APP), (beside, "WORD = 'a'\n"), (outside, "WORD = (\n")):
        file.parent.mkdir()
        file.write_text(source)
    arguments = ["--reload", "--procedures", app, "--data-dir", "app/data"]
    server = ServerProcess(*arguments, cwd=tmp_path, env={"PYTHONPATH": str(outside.parent)}, command=COMMAND)

    def save(file, source, *, works=True):
        """Replace the file, as many editors do, and wait for what comes of it."""
        sign = "listening on" if works else "the app is not running"
        before = (server.output + server.log).count(sign)
        file.with_suffix(".tmp").write_text(source)
        file.with_suffix(".tmp").replace(file)
        wait_for(lambda: (server.output + server.log).count(sign) > before)

    def mongods():
        return [child for child in psutil.Process(server.process.pid).children() if child.name() == "mongod"]

    try:
        wait_for(lambda: "the app is not running" in server.log)
        assert "outside.py, line 1: SyntaxError" in server.log
        database = mongods()
        save(outside, "WORD = 'b'\n")
        admin = first_admin(server.wait_until_ready())
        (tmp_path / "app/data/stray.py").touch()
        (tmp_path / "app/notes.txt").touch()
        assert await admin.call("own.words") == ["a", "b"]

        save(app, APP + "def broken(:\n", works=False)
        error = await admin.refused("own.words")
        assert (error.status, "did not start" in error.message) == (503, True)
        save(app, APP)
        save(beside, "WORD = 'c'\n")
        assert await admin.call("own.words") == ["c", "b"]
        assert (await admin.call("apiKeys.get", id=(await admin.call("auth.whoami"))["keyId"]))[
            "totalRequests"
        ] >= 2

        assert (len(database), mongods()) == (1, database)
        assert (server.log.count("reloading, since"), server.output.count("Admin key")) == (4, 1)
        children = psutil.Process(server.process.pid).children(recursive=True)
    finally:
        assert server.stop() == 0
    wait_for(
        lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in children)
    )


def test_it_needs_a_file_to_watch(tmp_path):
    with pytest.raises(SetupError, match="Give that too"):
        Settings(reload=True)
    with pytest.raises(SetupError, match="There is no file"):
        watching(Settings(reload=True, procedures=str(tmp_path / "app.py")))
