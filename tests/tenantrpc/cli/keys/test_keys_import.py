import base64
import hashlib
import json


def digest(secret):
    return hashlib.sha256(secret.encode()).hexdigest()


async def test_a_better_auth_export_as_a_spreadsheet_saves_it(cli, admin, tmp_path):
    hashed = base64.urlsafe_b64encode(bytes.fromhex(digest("ba_secret"))).decode().rstrip("=")
    text = (
        "API keys, January\r\n\r\n"
        "id;Name;start;key;user_id;enabled;rate_limit_time_window;rate_limit_max;request_count;remaining;"
        "expires_at;permissions;metadata\r\n"
        f'1;Café;ba_sec;{hashed};u7;t;86400000;10;3;;01.02.2099 09:00;"{{""files"":[""read""]}}";null\r\n'
        ";;;\r\n"
    )
    (tmp_path / "keys.csv").write_bytes(text.encode("utf-16"))
    refused = await cli("keys", "import", "keys.csv", code=1)
    assert "line 4, expires_at: '01.02.2099 09:00' could have the day or the month first" in refused.stderr
    command = ("keys", "import", "keys.csv", "--date-order", "dmy", "--timezone", "Europe/Berlin")
    customer = admin.but(key="ba_secret")
    assert (await cli(*command, "--dry-run")).stdout == "1 key would be imported. Nothing was stored.\n"
    assert await customer.outcome() == "AUTH_INVALID_KEY"
    result = json.loads((await cli(*command, "--json")).stdout)
    assert (result["ids"], result["lines"]) == ([(await customer.call("auth.whoami"))["keyId"]], [4])
    stored = await admin.call("apiKeys.get", id=result["ids"][0])
    assert stored == stored | {
        "name": "Café",
        "scopes": ["files:read"],
        "expiresAt": "2099-02-01T08:00:00.000Z",
        "rateLimitMax": 10,
        "rateLimitTimeWindow": 86_400_000,
        "metadata": {"userId": "u7"},
    }


async def test_the_servers_refusals_name_the_files_lines_and_nothing_goes_in(cli, admin):
    await admin.call("apiKeys.import", keys=[{"name": "present", "hash": digest("present")}])
    text = (
        f'Key Hash,name,Owner ID\n\n{digest("a")},"two\nlines",\n'
        f"{digest('present')},again,\n{digest('b')},orphan,mem_unknown\n"
    )
    done = await cli("keys", "import", "-", input=text, code=1)
    assert done.stderr.splitlines() == [
        "Error: Nothing was imported. The file has 2 faults:",
        "  line 5, Key Hash: A key with this hash exists already",
        "  line 6, Owner ID: There is no such member. Check the id.",
    ]
    assert len(await admin.call("apiKeys.list")) == 2
    assert "no keys" in (await cli("keys", "import", "-", input="hash,name\n", code=1)).stderr


async def test_a_long_file_shows_progress_and_one_too_long_says_so(cli, on_terminal, admin, tmp_path):
    def write(count, name="key"):
        rows = (json.dumps({"hash": digest(str(number)), "name": name}) for number in range(count))
        (tmp_path / "keys.jsonl").write_text("\n".join(rows))

    write(10_001)
    assert "10,001 keys" in (await cli("keys", "import", "keys.jsonl", code=1)).stderr
    write(6000, "n" * 200)
    assert "--max-body-bytes 1" in (await cli("keys", "import", "keys.jsonl", code=1)).stderr
    assert len(await admin.call("apiKeys.list")) == 1
    write(600)
    code, shown = await on_terminal("keys", "import", "keys.jsonl", "--scope", "a:b", "--owner", "none")
    assert (code, "Checking 600 rows" in shown, "Imported 600 keys." in shown) == (0, True, True)
    identity = await admin.but(key="599").call("auth.whoami")
    assert (identity["scopes"], identity["ownerId"]) == (["a:b"], None)
