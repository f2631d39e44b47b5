from playwright.async_api import expect

from schemas.file_limit import FILE_TOO_LARGE, MAX_FILE_BYTES
from server.services.chat.files.decoding import ENCODINGS
from tests.support.accessibility import assert_accessible
from tests.support.pages import MARKUP, choose, dialog, press, sign_in
from tests.support.pdfs import PICTURE, lines, locked, pdf

RUSSIAN = "Возврат денег занимает пять рабочих дней."

DROP = """(card, size) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([new Uint8Array(size)], "huge.pdf"));
  card.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""


async def pick(page, files):
    chosen = [{"name": name, "mimeType": "", "buffer": raw} for name, raw in files.items()]
    await page.locator("input[type=file]").set_input_files(chosen)


async def texts(admin):
    listed = (await admin.call("sources.list"))["items"]
    return {each["title"]: (await admin.call("sources.get", id=each["id"]))["text"] for each in listed}


async def test_files_are_shown_as_read_before_they_are_added(open_page, server, admin, person):
    persona = await admin.new_persona()
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await page.goto(f"/dashboard#/personas/{persona}")
        await page.get_by_text("No sources yet").evaluate(DROP, MAX_FILE_BYTES + 1)
        await expect(page.get_by_role("group", name="huge.pdf")).to_contain_text(FILE_TOO_LARGE)
        await press(page, "Add sources")
        await expect(page.get_by_text("Choose a file that can be read")).to_be_visible()

        files = {
            "locked.pdf": locked(pdf(lines("Secret")), user_password="x", algorithm="RC4-128"),
            "empty.txt": b"",
            f"{MARKUP}.pdf": pdf(lines(MARKUP), PICTURE),
            "Возврат.txt": RUSSIAN.encode("cp1251"),
            "Long.md": b"word " * 50_000,
        }
        await pick(page, files)
        refused, empty, partial, guessed, long = (page.get_by_role("group", name=name) for name in files)
        await expect(refused).to_contain_text("locked with a password")
        await expect(empty).to_contain_text("This file is empty")
        await expect(partial).to_contain_text("page 2")
        await expect(partial.get_by_label("Encoding")).to_be_hidden()
        await expect(long).to_contain_text("makes 2 sources")
        encoding = guessed.get_by_label("Encoding")
        await expect(encoding).to_have_value("windows-1251")
        assert set(await encoding.evaluate("(list) => [...list].map(({ value }) => value)")) == {
            "",
            *ENCODINGS,
        }
        await assert_accessible(page)
        assert await texts(admin) == {}

        await encoding.select_option("utf-8")
        await expect(guessed).to_contain_text("Line 1 is not valid utf-8")
        await encoding.select_option("koi8-r")
        misread = RUSSIAN.encode("cp1251").decode("koi8-r")
        await expect(guessed).to_contain_text(misread)
        await guessed.get_by_label("Title").fill(" ")
        await press(page, "Add sources")
        await expect(guessed).to_contain_text("Title: This cannot be blank")
        await expect(partial).not_to_contain_text("blank")
        await guessed.get_by_label("Title").fill("Возврат")
        await long.get_by_label("Title").fill("Terms")

        # The second part of the last file fails, and sending again adds only that.
        async def failing(route):
            await (route.abort() if "Terms (2/2)" in route.request.post_data else route.fallback())

        await page.route("**/rpc?*", failing)
        await press(page, "Add sources")
        await expect(long).to_contain_text("could not be reached")
        await expect(dialog(page, "Upload files").get_by_text("could not be reached")).to_have_count(1)
        await expect(guessed).to_contain_text("Added")
        await page.unroute("**/rpc?*")
        await press(page, "Add sources")
        await expect(page.get_by_text("4 sources added")).to_be_visible()
        await expect(page.get_by_role("row")).to_have_count(5)
        stored = await texts(admin)
        assert list(stored) == [MARKUP, "Возврат", "Terms (1/2)", "Terms (2/2)"]
        assert (stored[MARKUP], stored["Возврат"]) == (MARKUP, misread)


async def test_a_source_is_edited_and_replaced(open_page, server, admin, person):
    persona = await admin.new_persona()
    await admin.call("sources.create", personaId=persona, title="Policy", text="One\r\nTwo")
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await page.goto(f"/dashboard#/personas/{persona}")
        await choose(page, "Actions for Policy", "Edit")
        await page.get_by_label("Title").fill("Terms")
        await press(page, "Save changes")
        await choose(page, "Actions for Terms", "Replace")
        assert await texts(admin) == {"Terms": "One\r\nTwo"}

        await pick(page, {"long.txt": b"word " * 50_000})
        await expect(page.get_by_text("too long for one source")).to_be_visible()
        await pick(page, {"new.txt": RUSSIAN.encode("utf-16")})
        await press(page, "Replace text")
        await expect(page.get_by_text(f"{len(RUSSIAN)} characters", exact=True)).to_be_visible()
        assert await texts(admin) == {"Terms": RUSSIAN}
