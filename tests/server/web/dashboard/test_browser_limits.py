import pytest
from playwright.async_api import expect

from tests.support import metered
from tests.support.accessibility import assert_accessible
from tests.support.pages import MARKUP, choose, dialog, go_to, press, sign_in
from tests.support.people import BEHIND_PROXY, join


@pytest.fixture
async def server(serve):
    return await serve(procedures=metered.__file__, **BEHIND_PROXY)


def fact(page, term):
    return (
        page.locator(".facts > div")
        .filter(has=page.locator("dt").get_by_text(term, exact=True))
        .locator("dd")
    )


def row(page, text):
    return page.get_by_role("row").filter(has_text=text)


async def test_a_tenant_sees_its_plan_and_manages_keys_with_nothing_left(open_page, server, operator):
    tenant = await operator.new_tenant(plan=None)
    person = await join(tenant)
    persona = await tenant.new_persona(name="Helper")
    plan = await operator.new_plan(
        prepaid=True, quota={"max": 100, "period": "month"}, maxKeys=3, maxMembers=1, monthlyMessageLimit=0
    )
    await operator.call("orgs.update", id=tenant.org, plan=plan)
    await operator.grant(tenant, 10)
    async with open_page(server.url, viewport={"width": 390, "height": 800}) as page:
        await sign_in(page, person.email)
        await press(page, "Create key")
        await page.get_by_label("Name", exact=True).fill("Trial")
        await page.get_by_label("Quota", exact=True).fill("50")
        await page.get_by_label("Quota period").select_option("lifetime")
        await page.get_by_text("More settings").click()
        assert await operator.balance(tenant) == 10
        await press(page, "List personas")
        await page.get_by_label("Persona", exact=True).select_option(persona)
        await expect(page.get_by_role("button", name="List personas")).to_be_hidden()
        await press(dialog(page, "Create a key"), "Create key")
        await press(page, "Done")
        await page.get_by_role("link", name="Trial").click()
        await expect(fact(page, "Lifetime quota")).to_have_text("50 of 50Never resets")
        await expect(fact(page, "Persona")).to_have_text(persona)

        await go_to(page, "Plan")
        shown = {
            "Plan": plan,
            "Credits": "9",
            "Monthly quota": "99 of 100",
            "Keys": "1 left of 3",
            "Members": "0 left of 1",
        }
        for term, text in shown.items():
            await expect(fact(page, term)).to_contain_text(text)
        await expect(page.locator(".notice")).to_have_count(0)

        await tenant.call("work.one", units=120)
        await go_to(page, "Personas")
        await expect(page.locator(".banner")).to_contain_text("overdrawn by 112 credits")
        await page.locator(".state.failed").get_by_role("link", name="See your plan").click()
        await expect(fact(page, "Credits")).to_have_text("-112Overdrawn")
        await expect(page.locator(".notice")).to_contain_text("The plan's quota is used up")
        assert await page.evaluate("document.documentElement.scrollWidth") == 390

        await press(page, "Sign out")
        await sign_in(page, person.email)
        await choose(page, "Actions for Trial", "Edit")
        await expect(page.get_by_label("Quota period")).to_have_value("lifetime")
        await press(page, "Cancel")
        await choose(page, "Actions for Trial", "Rotate")
        await press(page, "Rotate key")
        await press(page, "Done")
        await expect(row(page, "Trial")).to_contain_text("Rotating")
        await choose(page, "Actions for Trial", "Revoke")
        await press(page, "Revoke key")
        await expect(page.locator("tbody a")).to_have_text(["Admin key"])
        await go_to(page, "Usage")
        await expect(page.get_by_text("work.one")).to_be_visible()

        await go_to(page, "Members")
        await press(page, "Add member")
        await page.get_by_label("Name").fill("One too many")
        await page.keyboard.press("Enter")
        await expect(dialog(page, "Add a member")).to_contain_text("move to a larger plan. See your plan")
        await press(page, "Cancel")
        await go_to(page, "Settings")
        await expect(page.get_by_label("Keys in total")).to_have_accessible_description(
            "Your plan allows only 3 keys, so that is the limit."
        )
        await go_to(page, "Audit log")
        await expect(row(page, "Credits added")).to_contain_text("10 credits")
        await expect(row(page, "Plan changed")).to_contain_text(f"From no plan to {plan}")
        await press(page, "Plan changed")
        await expect(
            dialog(page, "Plan changed").get_by_role("row").filter(has_text="maxKeys")
        ).to_contain_text("3")


async def test_an_admin_edits_a_members_limits_and_the_member_sees_them(open_page, server, admin, person):
    member = await join(admin, "member")
    await admin.call("members.update", id=member.id, name=MARKUP)

    async def stored():
        return (await admin.call("members.list"))["items"][1]["limits"]

    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await go_to(page, "Members")
        await choose(page, f"Actions for {MARKUP}", "Limits")
        await page.get_by_label("Quota", exact=True).fill("2")
        await page.get_by_label("Quota period").select_option("lifetime")
        for most in ("7", "60"):
            await press(page, "Add rate limit")
            await page.keyboard.type(most)
        await page.get_by_role("button", name="Remove rate limit").first.click()
        target = page.get_by_label("Applies to").last
        await target.fill("nothing")
        await press(page, "Save limits")
        await expect(target).to_have_attribute("aria-invalid", "true")
        await target.fill("work")
        await press(page, "Save limits")
        await expect(row(page, MARKUP)).to_contain_text("60 per minute (work) · 2 in total")
        assert await stored() == {
            "windows": [{"max": 60, "timeWindow": 60000, "appliesTo": "work"}],
            "quota": {"max": 2, "period": "lifetime", "appliesTo": None},
        }

        assert [await member.outcome("work.one") for _ in range(3)] == ["OK", "OK", "QUOTA_EXCEEDED"]
        theirs = await page.context.browser.new_page(base_url=server.url)
        await sign_in(theirs, member.email)
        await expect(theirs.locator(".banner")).to_contain_text("Your own quota is used up. Never resets.")
        await go_to(theirs, "Your limits")
        await expect(fact(theirs, "Lifetime quota")).to_contain_text("0 of 2")
        await expect(fact(theirs, "Per minute, work")).to_contain_text("of 60")

        await choose(page, f"Actions for {MARKUP}", "Limits")
        await expect(target).to_have_value("work")
        await press(page, "Remove rate limit")
        await page.get_by_label("Quota", exact=True).fill("")
        await press(page, "Save limits")
        await expect(row(page, MARKUP)).not_to_contain_text("in total")
        assert await stored() is None


async def test_a_tenant_checks_its_bill(open_page, server, operator):
    small = await operator.new_plan(quota={"max": 10, "period": "month", "overage": "bill"})
    tenant = await operator.new_tenant(plan=small)
    person = await join(tenant)
    await tenant.call("work.five", units=20)
    async with open_page(server.url) as page:
        await sign_in(page, person.email)
        await expect(page.locator(".banner")).to_contain_text("Calls past it are billed as overage")

        quota = {"max": 20, "period": "month", "overage": "credits"}
        large = await operator.new_plan(
            quota=quota, maxKeys=5, monthlyMessageLimit=9, maxStoredBytes=2_000_000
        )
        await operator.call("orgs.update", id=tenant.org, plan=large)
        await tenant.call("organization.update", maxKeys=1, monthlyMessageLimit=2)
        await go_to(page, "Plan")
        await expect(fact(page, "Keys")).to_have_text(
            "0 left of 51 used. Your Settings allow fewer than the plan."
        )
        await expect(fact(page, "Chat messages this month")).to_contain_text("2 left of 9")
        await expect(fact(page, "Storage")).to_contain_text("left of 2 MB")
        # No credits are needed while the quota lasts.
        await expect(page.locator(".notice")).to_have_count(0)

        await tenant.call("work.five", units=8)
        await page.reload()
        await expect(page.locator(".notice")).to_contain_text("overdrawn by 3 credits")
        await expect(row(page, small).locator(".amount")).to_have_text(["10", "15", "0", "25"])
        await expect(row(page, large).locator(".amount")).to_have_text(["10", "0", "3", "13"])
        await assert_accessible(page)
        await go_to(page, "Usage")
        await expect(page.locator(".stat", has_text="Units billed")).to_contain_text("38")
        await expect(row(page, "work.five").locator("[data-label=Units]")).to_have_text("38")
