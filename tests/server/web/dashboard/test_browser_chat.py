import json
from urllib.parse import quote

from aiohttp import web
from playwright.async_api import expect

from tests.support.model import ANSWER, PIECES, open_fake_model
from tests.support.pages import MARKUP, choose, dialog, go_to, open_page, press, sign_in
from tests.support.people import BEHIND_PROXY, join

POLICY = f"Refunds take five working days. {MARKUP}"


async def test_a_persona_is_made_given_a_source_and_tried_out(server, admin, person):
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

        await choose(page, "More actions", "Delete")
        await press(page, "Delete persona")
        await expect(page.get_by_text("No personas yet")).to_be_visible()


async def test_a_models_answer_shows_as_it_comes_and_stops_when_the_session_ends(serve, aiohttp_server):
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


async def test_another_site_cannot_write_with_the_cookie(server, admin, person, aiohttp_server):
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
