"""The snippets of docs/guides/apps/routes.md, served as one file and called with the testing kit."""

import hmac
import re

from server.rpc.route import RESERVED_PATHS
from tenantrpc import testing
from tests.support.processes import ROOT

PAGE = (ROOT / "docs/guides/apps/routes.md").read_text()
CREATE = """
@shipments.mutation("create", scope=None)
async def create(ctx: Context, params: Lookup) -> Shipment:
    return await ctx.collection(SHIPMENTS).insert(params)
"""


async def test_the_snippets_do_what_the_page_says(tmp_path, monkeypatch):
    monkeypatch.setenv("CARRIER_SECRET", "secret")
    (tmp_path / "app.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.S)) + CREATE)
    async with testing.serve(tmp_path / "app.py") as server:
        acme, anyone = await server.tenant(), server.anonymous
        shipment = await acme.call("shipments.create", {"number": "TRK-1"})
        reply = await acme.http("GET", f"/labels/{shipment['id']}?size=A6")
        assert (reply.status, await reply.read()) == (200, b"Ship TRK-1")
        assert await (await acme.http("GET", "/numbers.txt")).text() == "TRK-1\n"

        body = b"number=TRK-1&status=%3Cb%3Elost"
        signed = {
            "X-Signature": hmac.new(b"secret", body, "sha256").hexdigest(),
            "Content-Type": "application/x-www-form-urlencoded",
        }
        assert (await anyone.http("POST", "/carrier", data=body + b"!", headers=signed)).status == 403
        assert (await anyone.http("POST", "/carrier", data=body, headers=signed)).status == 204
        assert await (await anyone.http("GET", "/track/TRK-1")).text() == "<h1>&lt;b&gt;lost</h1>"
        assert await server.operator.call("support.owner", {"number": "TRK-1"}) == acme.organization_id


def test_the_reserved_paths_are_the_servers():
    assert ", ".join(f"`{path}`" for path in RESERVED_PATHS) in PAGE
