import ast

import pytest

from tests.support.processes import ROOT

LAYERS = ["tenantrpc", "procedures", "server", "schemas"]


def imports_of(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.partition(".")[0]) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module:
                yield path, node.module.partition(".")[0]


@pytest.mark.parametrize("package", LAYERS[1:])
def test_imports_run_one_way(package):
    above = LAYERS[: LAYERS.index(package)]
    assert [(path, name) for path, name in imports_of(package) if name in above] == []


def test_only_the_store_imports_the_drivers():
    drivers = ("motor", "pymongo", "bson", "redis")
    users = {path.parent for package in LAYERS for path, name in imports_of(package) if name in drivers}
    assert users == {ROOT / "server" / "store"}
