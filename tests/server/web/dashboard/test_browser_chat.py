import json
from urllib.parse import quote

from aiohttp import web
from playwright.async_api import expect

from tests.support.accessibility import assert_accessible
from tests.support.chat import eventually
from tests.support.model import ANSWER, DONE, PIECES, begin_events, chunk, open_fake_model
from tests.support.pages import MARKUP, app_file, choose, dialog, go_to, press, sign_in
from tests.support.people import BEHIND_PROXY, join

POLICY = f"Refunds take five working days. {MARKUP}"


async def test_a_persona_is_made_given_a_source_and_tried_out(open_page, server, admin, person):
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await go_to(page, "Personas")
        await press(page, "Create persona")
        await page.get_by_label("Name").fill(MARKUP)
        await page.keyboard.press("Enter")
        await press(page, "Add source")
        await page.get_by_label("Title").fill("Refund policy")
        await page.get_by_label("Text").fill(POLICY)
        await press(dialog(page, "Add a source"), "Add source")
        await choose(page, "Actions for Refund policy", "Read")
        await expect(dialog(page, "Refund policy")).to_contain_text(POLICY)
        await press(page, "Close")

        answers, message = page.locator(".bubble.answer"), page.get_by_label("Message")
        # The second is too long for a URL.
        for count, question in enumerate(["How long do refunds take?", "Refunds? " + "é" * 7000], 1):
            await message.fill(question)
            await press(page, "Send")
            await expect(page.locator(".citation")).to_have_text(["Refund policy"] * count)
            await expect(answers.last).to_contain_text(POLICY)
            await expect(answers.last).to_contain_text("no model")
        (chat,) = (await admin.call("chat.listSessions"))["items"]
        assert len((await admin.call("chat.listMessages", sessionId=chat["id"]))["items"]) == 4

        await admin.call("organization.update", monthlyMessageLimit=0)
        await message.fill("One more?")
        await press(page, "Send")
        await expect(page.locator(".composer .notice")).to_contain_text("month")
        await expect(message).to_have_value("One more?")
        await expect(answers).to_have_count(2)
        await say(page, "And refunds?")
        failed = page.locator(".turn.failed .question")
        await expect(failed).to_have_text(["One more?", "And refunds?"])
        await message.fill("Half a thought")
        await page.reload()
        await admin.call("organization.update", monthlyMessageLimit=None)
        await page.get_by_role("button", name="Ask again").last.click()
        await expect(answers.nth(2)).to_contain_text(POLICY)
        await expect(failed).to_have_text(["One more?"])
        await expect(message).to_have_value("Half a thought")

        await choose(page, "More actions", "Delete")
        await press(page, "Delete persona")
        await expect(page.get_by_text("No personas yet")).to_be_visible()


async def test_a_models_answer_shows_as_it_comes_and_stops_when_the_session_ends(
    open_page, serve, aiohttp_server
):
    model = await open_fake_model(aiohttp_server)
    server = await serve(**model.settings, **BEHIND_PROXY)
    admin = await server.new_organization()
    person, persona = await join(admin, "member"), await admin.new_persona()
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await page.goto(f"/dashboard#/personas/{persona}")
        answer = page.locator(".bubble.answer").last

        async def ask_and_hold():
            model.hold(after=1)
            await page.get_by_label("Message").fill("How long?")
            await press(page, "Send")
            await expect(answer).to_have_text(PIECES[0])

        await ask_and_hold()
        await expect(page.get_by_role("button", name="Add source")).to_have_count(0)
        model.release()
        await expect(answer).to_have_text(f"{ANSWER}Model")

        await ask_and_hold()
        await person.call("session.changePassword", newPassword="a much better password")
        await expect(page.get_by_text("Your session has ended")).to_be_visible()
        model.release()


async def say(page, text):
    await page.get_by_label("Message").fill(text)
    await press(page, "Send")


async def test_an_answer_opens_at_its_best_passage_and_links_to_its_sources(open_page, server, admin, person):
    persona = await admin.new_persona()
    filler = "Parcels are packed with care.\n\n" * 200
    best = "Refunds take five days. " + "Refunds are paid (in full) by bank.\n" * 25
    ids = {}
    for title, text in {"Terms": filler + best + "\n" + filler, "Old": "No refunds on gifts."}.items():
        ids[title] = (await admin.call("sources.create", personaId=persona, title=title, text=text))["id"]
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await page.goto(f"/dashboard#/personas/{persona}")
        for count in (1, 2):
            await say(page, "Are refunds paid in full by bank?")
            await expect(page.get_by_text("no model")).to_have_count(count)
        answer = page.locator(".bubble.answer").last
        lead, folded = answer.get_by_role("link").first, answer.get_by_text("No refunds on gifts.")
        await expect(lead).to_have_text("Terms")
        await expect(lead).to_be_in_viewport(ratio=1)
        await expect(folded).to_be_hidden()
        await assert_accessible(page)

        await page.get_by_label("Message").fill("Half a thought")
        await page.reload()
        await expect(page.locator(".bubble.answer")).to_have_count(2)
        await expect(lead).to_be_in_viewport(ratio=1)
        await expect(page.get_by_label("Message")).to_have_value("Half a thought")

        await lead.click()
        mark = dialog(page, "Terms").locator("mark")
        await expect(mark).to_contain_text("(in full)")
        await expect(mark).to_be_in_viewport()
        await assert_accessible(page)
        await press(page, "Close")

        await admin.call("sources.delete", id=ids["Old"])
        await answer.locator("summary").click()
        await answer.get_by_role("link", name="Old").click()
        await expect(dialog(page, "Old")).to_contain_text("has been deleted")
        await expect(dialog(page, "Old")).to_contain_text("No refunds on gifts.")
        await press(page, "Close")

        await page.goto("/dashboard" + await lead.get_attribute("href"))
        await expect(dialog(page, "Terms")).to_be_visible()
        await press(page, "Close")

        (chat,) = (await admin.call("chat.listSessions"))["items"]
        await admin.call("chat.deleteSession", sessionId=chat["id"])
        await page.goto(f"/dashboard#/personas/{persona}")
        await expect(page.get_by_text("Ask something")).to_be_visible()


async def test_a_citation_is_no_link_where_sources_cannot_be_read(open_page, serve, tmp_path, admin):
    persona = await admin.new_persona()
    await admin.call("sources.create", personaId=persona, title="Terms", text=POLICY)
    person = await join(admin, "member")
    app = app_file(tmp_path, builtins=["apiKeys", "persona", "chat"])
    async with open_page((await serve(procedures=app, **BEHIND_PROXY)).url) as page:
        await sign_in(page, person.email)
        await page.goto(f"/dashboard#/personas/{persona}")
        await say(page, "Refunds?")
        await expect(page.locator(".citation")).to_have_text("Terms")
        await expect(page.get_by_role("log").get_by_role("link")).to_have_count(0)


async def test_a_reload_in_the_middle_of_an_answer_stores_the_message_once(open_page, serve, aiohttp_server):
    model = await open_fake_model(aiohttp_server)
    server = await serve(**model.settings, **BEHIND_PROXY)
    admin = await server.new_organization()
    person, persona = await join(admin, "member"), await admin.new_persona()
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await page.goto(f"/dashboard#/personas/{persona}")
        questions, answers = page.locator(".bubble.question"), page.locator(".bubble.answer")

        model.hold(after=1)
        await say(page, "First?")
        await expect(answers).to_have_text([PIECES[0]])
        await page.reload()
        await expect(questions).to_have_text(["First?"])
        model.release()
        await expect(answers).to_have_text([f"{ANSWER}Model"])

        # Too long to be streamed, so it is answered while the page is away.
        model.hold()
        long = "é" * 3000
        await say(page, long)
        await eventually(lambda: model.calls[-1]["messages"][-1]["content"] == long)
        await page.goto("/docs")
        model.release()
        await page.goto(f"/dashboard#/personas/{persona}")
        await expect(answers).to_have_text([f"{ANSWER}Model"] * 2)
        await expect(page.get_by_label("Message")).to_have_value("")
        (chat,) = (await admin.call("chat.listSessions"))["items"]
        stored = (await admin.call("chat.listMessages", sessionId=chat["id"]))["items"]
        assert [each["content"] for each in stored] == ["First?", ANSWER, long, ANSWER]

        async def cut_short(request):
            return await begin_events(request, chunk("It takes"), chunk(None, "length"), DONE)

        model.reply = cut_short
        await say(page, "Third?")
        await expect(answers.last).to_contain_text("Cut short")
        await page.reload()
        await expect(answers.last).to_contain_text("Cut short")

        await press(page, "New chat")
        await page.reload()
        await expect(page.get_by_text("Ask something")).to_be_visible()


async def test_another_site_cannot_write_with_the_cookie(open_page, server, admin, person, aiohttp_server):
    async def blank(request):
        return web.Response(text="<title>Another site</title>", content_type="text/html")

    app = web.Application()
    app.router.add_get("/", blank)
    # Another port of the same host is the worst case: SameSite lets the cookie through.
    neighbour = await aiohttp_server(app)
    chat = await admin.call("chat.createSession", personaId=await admin.new_persona())
    params = json.dumps({"sessionId": chat["id"], "message": "Hello"})
    stream = f"{server.url}/trpc/chat.streamMessage?input={quote(params)}"
    send = f"{server.url}/trpc/chat.sendMessage"

    async def stored():
        return len((await admin.call("chat.listMessages", sessionId=chat["id"]))["items"])

    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        other = await page.context.new_page()
        await other.goto(str(neighbour.make_url("/")))
        await other.evaluate(
            """async ([stream, send, body]) => {
                const options = { mode: "no-cors", credentials: "include", referrerPolicy: "no-referrer" };
                await fetch(stream, { ...options, headers: { Accept: "text/event-stream" } });
                await fetch(send, { ...options, method: "POST", body });
                await new Promise((done) => {
                    const source = new EventSource(stream, { withCredentials: true });
                    source.onerror = () => done(source.close());
                });
            }""",
            [stream, send, params],
        )
        await other.evaluate("address => { location.href = address }", stream)
        await expect(other.locator("body")).to_contain_text("ORIGIN_NOT_ALLOWED")
        assert await stored() == 0

        # The same address does write from the dashboard's own page.
        await page.evaluate("address => fetch(address).then((reply) => reply.text())", stream)
        assert await stored() == 2
