"""No collection may be left out of export and deletion by oversight."""

import importlib
import re

from server.services.operator.holdings import HOLDINGS, NO_TENANTS_DATA, Tie
from tests.releases.released import RELEASES
from tests.support.processes import ROOT

KNOWN = sorted([*(holding.collection for holding in HOLDINGS), *NO_TENANTS_DATA])
ADVICE = "Put each collection in HOLDINGS or in NO_TENANTS_DATA, in server/services/operator/holdings.py"

_OPENING = r"database\[|handle\[|declare_index\(|get_collection\(|tenant_data\(|change\.collection\("
_NAMED = re.compile(rf'(?:{_OPENING})\s*(?:"(\w+)"|([A-Z_]+)\b)')


def test_every_collection_in_the_source_is_accounted_for():
    named = set()
    for path in [*ROOT.glob("server/**/*.py"), *ROOT.glob("procedures/*.py")]:
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for literal, constant in _NAMED.findall(path.read_text()):
            named.add(literal or getattr(importlib.import_module(module), constant))
    assert sorted(named) == KNOWN, ADVICE


def test_every_collection_that_a_release_filled_is_accounted_for():
    assert {name for release in RELEASES for name, _ in release.documents()} <= set(KNOWN), ADVICE


async def test_an_index_finds_an_organizations_rows_in_the_order_of_an_export(server):
    for holding in HOLDINGS:
        if holding.tie is Tie.FIELD:
            wanted = list(
                dict.fromkeys(["organization_id", *(holding.order.split() if holding.line else [])])
            )
            indexes = (await server.runtime.database[holding.collection].index_information()).values()
            leading = [[field for field, _ in index["key"]][: len(wanted)] for index in indexes]
            assert wanted in leading, holding.collection
