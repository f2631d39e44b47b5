import json

from tests.support.pdfs import PICTURE, lines, pdf

RUSSIAN = "Возврат денег занимает пять рабочих дней."


async def texts(admin):
    listed = (await admin.call("sources.list"))["items"]
    return {each["title"]: (await admin.call("sources.get", id=each["id"]))["text"] for each in listed}


async def test_files_are_added_and_one_that_is_refused_stops_no_other(cli, admin, tmp_path):
    files = {
        "scan.pdf": pdf(PICTURE),
        "Возврат.txt": RUSSIAN.encode("cp1251"),
        "huge.md": bytes(20_000_001),
        "Policy.pdf": pdf(lines("Refunds take a week."), PICTURE),
    }
    for name, raw in files.items():
        (tmp_path / name).write_bytes(raw)
    done = await cli("sources", "add", "--persona", await admin.new_persona(), *files, code=1)
    assert await texts(admin) == {"Возврат": RUSSIAN, "Policy": "Refunds take a week."}
    assert done.stdout.count("src_") == 2
    for words in ("scan.pdf: This PDF is scanned", "huge.md: The file is over 20 MB", "read: page 2"):
        assert words in done.stderr
    assert f"Read as windows-1251, it says: “{RUSSIAN}”" in done.stderr


async def test_a_long_text_becomes_several_sources_and_cannot_replace_one(cli, admin, tmp_path):
    text = " ".join([RUSSIAN] * 6000)
    (tmp_path / "long.txt").write_text(text, "utf-16")
    persona = await admin.new_persona()
    done = await cli("sources", "add", "long.txt", "--persona", persona, "--title", "Terms", "--json")
    stored = await texts(admin)
    assert (list(stored), " ".join(stored.values())) == (["Terms (1/2)", "Terms (2/2)"], text)
    refused = await cli("sources", "update", json.loads(done.stdout)[0]["id"], "long.txt", code=1)
    assert "too long for one source" in refused.stderr
    assert await texts(admin) == stored


async def test_a_source_is_previewed_replaced_shown_and_deleted(cli, admin, tmp_path):
    persona = await admin.new_persona()
    done = await cli("sources", "add", "-", "--persona", persona, "--json", input="Old text")
    source = json.loads(done.stdout)[0]["id"]
    (tmp_path / "new.txt").write_bytes("Привет".encode("koi8-r"))
    assert (await cli("sources", "preview", "new.txt", "--encoding", "cp1251")).stdout == "рТЙЧЕФ\n"
    assert await texts(admin) == {"Untitled": "Old text"}

    await cli("sources", "update", source, "new.txt", "--encoding", "koi8-r", "--title", "Greeting")
    assert (await cli("sources", "show", source)).stdout == "Привет\n"
    assert "Greeting" in (await cli("sources", "list", "--persona", persona)).stdout
    await cli("sources", "delete", source)
    assert await texts(admin) == {}
