"""The README's app, served as it is printed, and the reply that the README shows."""

import json
import re

from tests.support.processes import ROOT

README = (ROOT / "README.md").read_text()


async def test_the_app_and_the_first_reply_are_as_shown(serve, tmp_path):
    (tmp_path / "app.py").write_text(re.search(r"```python\n(.*?)```", README, re.S)[1])
    server = await serve(procedures=str(tmp_path / "app.py"))
    admin, stranger = await server.new_organization(), await server.new_organization()

    async with admin.http.get(f"{admin.url}/trpc/auth.whoami", headers=admin.headers) as response:
        reply = (await response.text()).replace(admin.org, "org_…").replace(admin.id, "key_…")
    assert json.loads(reply) == json.loads(re.search(r"```json\n(.*?)```", README, re.S)[1])

    note = await admin.call("notes.add", text="Hello")
    assert [await each.call("notes.latest") for each in (admin, stranger)] == [[note], []]
