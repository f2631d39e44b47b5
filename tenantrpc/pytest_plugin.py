"""The fixtures that pytest finds wherever tenantrpc is installed.

It loads the server only for a test that asks for one, so it costs other projects nothing.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from tenantrpc.testing import Server


@pytest.fixture
def tenantrpc_app(request: "pytest.FixtureRequest") -> Path:
    """The file that `tenantrpc_server` serves: the nearest `app.py` in or above the test's folder."""
    for folder in request.path.parents:
        if (folder / "app.py").is_file():
            return folder / "app.py"
        if folder == request.config.rootpath and request.config.inipath:
            break
    pytest.fail(
        f"There is no app.py in or above {request.path.parent}. In conftest.py, write a fixture "
        "`tenantrpc_app` that returns the path of your app's file.",
        pytrace=False,
    )


@pytest.fixture
def tenantrpc_server(tenantrpc_app: Path) -> Iterator["Server"]:
    """Your app, served for this test alone, with an empty database."""
    from tenantrpc.testing.servers import serve_in_a_thread

    with serve_in_a_thread(tenantrpc_app) as server:
        yield server


def pytest_unconfigure() -> None:
    # Sooner than `atexit`, which a thread that the app left open would hold up.
    if databases := sys.modules.get(f"{__package__}.testing.databases"):
        databases.stop_mongod()
