"""The audit log's filters."""

import re

from playwright.async_api import expect

from server.audit import AUDIT, audit_event
from server.store.ids import new_id
from tests.support.accessibility import assert_accessible
from tests.support.pages import MARKUP, choose, dialog, go_to, press, sign_in


def event(admin, action, target_id, name, **fields):
    actor = {"type": "key", "id": admin.id, "name": "Admin key"}
    about = {"organization_id": admin.org, "target_id": target_id, "target_name": name}
    return audit_event(action, actor=actor, environment="live", ip=None, **about, **fields)


async def test_one_of_many_keys_and_a_removed_member_are_picked_by_name(open_page, server, admin, person):
    gone = await admin.new_member(name=MARKUP)
    await admin.call("members.remove", id=gone)
    events = [event(admin, "key.created", new_id("key"), f"Customer {number}") for number in range(1300)]
    await server.runtime.database[AUDIT].insert_many(events)
    async with open_page(server.url) as page:
        sent = []
        page.on("request", lambda request: sent.append(request.post_data or ""))
        about, by = page.get_by_label("About"), page.get_by_label("By", exact=True)
        options, rows = page.get_by_role("listbox").get_by_role("option"), page.locator("tbody tr")
        await sign_in(page, person.email)
        await go_to(page, "Audit log")
        await about.click()
        await expect(options).to_have_count(20)
        await expect(page.get_by_text("There are more.")).to_be_visible()
        await assert_accessible(page)

        await about.fill("customer 123")
        await expect(options).to_have_count(11)
        await expect(options.first).to_contain_text("Customer 123API key")
        for key in ("ArrowUp", "ArrowDown", "ArrowDown", "Enter"):
            await about.press(key)
        await expect(rows).to_contain_text(["Customer 1239"])
        await page.reload()
        await expect(about).to_have_value("Customer 1239")
        await expect(rows).to_have_count(1)

        await about.fill(admin.key)
        await expect(page.get_by_text("Nothing matches.")).to_be_visible()
        assert not [body for body in sent if admin.key[-20:] in body]
        await about.press("Escape")
        await expect(about).to_have_value("Customer 1239")

        await page.set_viewport_size({"width": 390, "height": 800})
        await page.emulate_media(color_scheme="dark")
        await about.fill("onerror")
        await expect(options).to_contain_text([MARKUP])
        await assert_accessible(page)
        await options.click()
        await expect(rows).to_contain_text(["Member removed", "Member added"])
        await page.get_by_label("Event").select_option("Member added")
        await press(page, "Show all targets")
        await expect(rows).to_have_count(2)
        await by.fill("test mem")
        await by.press("Enter")
        await expect(page.get_by_text("No events match")).to_be_visible()
        assert page.url.endswith(f"#/audit?action=member.created&actor={person.id}")
        await by.fill("")
        await by.press("Tab")
        await expect(rows).to_have_count(2)


async def test_an_action_that_the_page_has_never_heard_of_is_shown_and_filtered(
    open_page, server, admin, person
):
    changes = '{"maxSpinRate": {"before": 1, "after": 2}, "constructor": {"before": null, "after": true}}'
    odd = event(admin, "gadget.secretRotated", "gadget-7", "Sprocket", changes=changes)
    await server.runtime.database[AUDIT].insert_one(odd)
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await go_to(page, "Audit log")
        await page.get_by_label("Event").select_option("Gadget secret rotated")
        await expect(page.locator("tbody tr")).to_contain_text(["Max spin rate · Constructor: onSprocket"])
        await page.get_by_role("link", name="Sprocket").click()
        await page.reload()
        await expect(page.get_by_label("Event")).to_have_value("gadget.secretRotated")
        await expect(page.get_by_label("About")).to_have_value("Sprocket")
        await press(page, "Gadget secret rotated")
        await expect(dialog(page, "Gadget secret rotated")).to_contain_text("Max spin ratemaxSpinRate12")
        await assert_accessible(page)

        await admin.call("apiKeys.reportLeak", key=(await admin.new_key(name="Till")).key)
        await page.goto("/dashboard#/audit?action=key.leaked")
        await expect(page.locator("tbody tr")).to_contain_text(
            ["Secret reported as leakedThe current secretTillAPI keyLeak report"]
        )

        key, member = await admin.new_key(), await admin.new_member()
        await admin.call("apiKeys.update", id=key.id, enabled=False)
        await admin.call("members.update", id=member, active=False)
        await admin.call("organization.update", revealAuthReasons=False)
        await page.goto("/dashboard#/audit")
        await expect(page.locator("td.lead")).to_contain_text(
            ["Reveal auth reasons: off", "Member changedDeactivated", "Key changedDisabled"]
        )


async def test_namesakes_are_told_apart_values_are_in_words_and_back_keeps_the_page(
    open_page, server, admin, person
):
    first = await admin.new_member(name="Sam", email="sam@example.com")
    second, gone = await admin.new_member(name="sam"), await admin.new_member(name="Gone")
    sams = ["Sam (sam@example.com)", f"sam (no. {second[-6:]})"]
    key = await admin.new_key(name="Till", ownerId=gone)
    await admin.call(
        "apiKeys.update",
        id=key.id,
        ownerId=first,
        rateLimitTimeWindow=900_000,
        expiresAt="2099-06-15T12:00:00Z",
        extraWindows=[{"max": 5, "timeWindow": 60_000, "appliesTo": "chat"}],
        metadata={"tier": "pro"},
    )
    await admin.call("members.remove", id=gone)
    events = [event(admin, "key.created", new_id("key"), "Filler") for _ in range(25)]
    await server.runtime.database[AUDIT].insert_many(events)
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await expect(page.get_by_role("row", name="Till")).to_contain_text(sams[0])
        await expect(page.get_by_label("Owner").locator("option")).to_contain_text(sams[::-1])
        await go_to(page, "Members")
        await choose(page, f"Actions for {sams[1]}", "Remove")
        await expect(page.get_by_role("dialog")).to_contain_text(f"{sams[1]} loses")
        await press(page, "Cancel")

        await go_to(page, "Audit log")
        await press(page, "Next")
        await page.get_by_role("link", name="Till").first.click()
        await press(page, "Edit")
        await expect(page.get_by_label("Owner").locator("option")).to_contain_text(sams)
        await page.go_back()
        await expect(page.get_by_text("Page 2")).to_be_visible()
        await expect(page.get_by_role("link", name=sams[1])).to_be_visible()
        await press(page, "Key changed")
        shown = dialog(page, "Key changed")
        for words in (f"Gone{sams[0]}", "Per 15 minutes", "5 per minute", "Jun 15, 2099", "tier: pro"):
            await expect(shown).to_contain_text(words)
        assert not re.search(r"mem_|[{\[]|000", await shown.locator("table").inner_text())
