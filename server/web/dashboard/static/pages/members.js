import { call } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { every, h } from "../lib/dom.js";
import { capitalized, timeAgo } from "../lib/format.js";
import { enter, session } from "../lib/session.js";
import { memberLimitsForm } from "../limits/member-form.js";
import { limitsSummary } from "../limits/shared-fields.js";
import { keysThatStop, loweredRoleNote } from "../members/affected-keys.js";
import { memberName, noteMembers } from "../members/names.js";
import { invite, offerLink } from "../members/sign-in-link.js";
import { formDialog } from "../ui/dialog.js";
import { changedFields, field, input, select } from "../ui/form.js";
import { menu } from "../ui/menu.js";
import { badge, button, muted, pageHeader, twoLines } from "../ui/parts.js";
import { avatar } from "../ui/shell.js";
import { emptyState } from "../ui/states.js";
import { keptInHistory, pagedTable, pagesOf } from "../ui/table.js";
import { toast } from "../ui/toast.js";

/** "Member: chats, and manages their own keys", as far as the app keeps those. */
function roleLabel(name, lead, joint, deeds) {
  const kept = Object.keys(deeds)
    .filter(keeps)
    .map((namespace) => deeds[namespace]);
  return kept.length ? `${name}: ${lead}${kept.join(joint)}` : name;
}

const ROLES = [
  ["member", roleLabel("Member", "", ", and ", { chat: "chats", apiKeys: "manages their own keys" })],
  [
    "partner",
    roleLabel("Partner", "also ", " and ", { persona: "edits personas", usage: "sees their usage" }),
  ],
  ["admin", "Admin: everything"],
];
const SIGN_IN = {
  ready: ["Can sign in", "good"],
  invited: ["Invited", "info"],
  none: ["No password", "neutral"],
};

const RECHECK_SECONDS = 10;

const isSelf = (member) => member.id === session.me.memberId;

function memberFields(member, emailHint) {
  const role = select("role", ROLES, { value: member.role });
  return [
    field("Name", input("name", { value: member.name, required: true, maxlength: 200 })),
    field(
      "Email",
      input("email", { value: member.email, inputmode: "email", readonly: isSelf(member) }),
      emailHint,
    ),
    field("Role", role),
    member.id && loweredRoleNote(member, role),
  ];
}

const valuesOf = ({ name, email, role }) => ({
  name: name.value,
  email: email.value.trim() || null,
  role: role.value,
});

async function add(changed) {
  const member = await formDialog(
    { title: "Add a member", action: "Add member" },
    memberFields(
      {},
      "With an email, you get a sign-in link to pass on. Without one, the member only owns keys.",
    ),
    (controls) => call("members.create", valuesOf(controls)),
  );
  if (!member) return;
  changed();
  if (member.email) await invite(member, changed);
}

/** Asks before shutting a member out, and names the keys that stop with them. */
const confirmShutOut = async (member, { title, action, effect }, submit) =>
  formDialog({ title, action, danger: true }, [h("p", effect), await keysThatStop(member)], submit);

function actions(member, changed) {
  const { id, active, anonymous } = member;
  const name = memberName(member);
  const finish = async (outcome, message) => {
    if (!(await outcome)) return;
    toast(message);
    await (isSelf(member) ? enter(await call("session.me")) : changed());
  };
  const edit = () =>
    formDialog(
      { title: "Edit member", action: "Save changes", draft: `member ${id}` },
      memberFields(
        member,
        isSelf(member)
          ? "Only another admin can change your email."
          : "A new email needs a new sign-in link.",
      ),
      (controls) => call("members.update", { id, ...changedFields(member, valuesOf(controls)) }),
    );
  const deactivate = () =>
    confirmShutOut(
      member,
      {
        title: "Deactivate this member?",
        action: "Deactivate",
        effect: `${name} is signed out, and cannot sign in until you reactivate them.`,
      },
      () => call("members.update", { id, active: false }),
    );
  const makeAnonymous = () =>
    confirmShutOut(
      member,
      {
        title: "Make this member anonymous?",
        action: "Make anonymous",
        effect: `${name} is signed out, and cannot sign in or use keys while anonymous. Their name and email are not erased.`,
      },
      () => call("members.update", { id, anonymous: true }),
    );
  const remove = () =>
    confirmShutOut(
      member,
      {
        title: "Remove this member?",
        action: "Remove member",
        effect: `${name} loses their sign-in. This cannot be undone.`,
      },
      () => call("members.remove", { id }),
    );
  const link = [
    member.signIn === "ready" ? "Reset password…" : "New sign-in link",
    () => offerLink(member, changed),
  ];
  const other = !isSelf(member);
  return menu(`Actions for ${name}`, [
    ["Edit…", () => finish(edit(), "Member saved")],
    ["Limits…", () => finish(memberLimitsForm({ ...member, name }), "Limits saved")],
    other && active && member.email && !anonymous && link,
    other && active && ["Deactivate…", () => finish(deactivate(), "Member deactivated")],
    !active && [
      "Reactivate",
      () => finish(call("members.update", { id, active: true }), "Member reactivated"),
    ],
    other && !anonymous && ["Make anonymous…", () => finish(makeAnonymous(), "Member made anonymous")],
    anonymous && [
      "End anonymity",
      () => finish(call("members.update", { id, anonymous: false }), "Member is no longer anonymous"),
    ],
    other && ["Remove…", () => finish(remove(), "Member removed"), "danger"],
  ]);
}

function state({ active, anonymous, email, signIn }) {
  if (!active) return badge("Deactivated", "warning");
  if (email && !anonymous && signIn === "none")
    return h("div", badge(...SIGN_IN.none), h("div.muted.small", "No working link"));
  return anonymous ? badge("Anonymous") : badge(...SIGN_IN[signIn]);
}

function secondFactor({ signIn, secondFactorEnabled }) {
  if (signIn !== "ready") return muted("–");
  return secondFactorEnabled ? badge("On", "good") : badge("Off");
}

const roleAndLimits = ({ role, limits }) =>
  h("div", capitalized(role), limits && h("div.muted.small", limitsSummary(limits)));

export function membersPage({ signal }) {
  const changed = () => list.reload();
  const person = (member) =>
    h(
      "div.inline",
      avatar(member.name),
      twoLines(
        [member.email ? member.name : memberName(member), isSelf(member) && h("span.muted", " (you)")],
        member.email,
      ),
    );
  const columns = [
    ["Member", person, "lead"],
    ["Role", roleAndLimits, "text"],
    ["State", state],
    ["Two-factor", secondFactor],
    ["Added", ({ createdAt }) => timeAgo(createdAt)],
    ["", (member) => actions(member, changed), "row-actions"],
  ];
  const fetchPage = async (cursor) => {
    const page = await pagesOf("members.list")(cursor);
    noteMembers(page.items);
    return { ...page, cursor };
  };
  const none = () => emptyState("members", "No members", "Add someone.");
  let shown;
  const onPage = (page) => {
    shown = page;
  };
  const list = pagedTable(columns, fetchPage, none, { ...keptInHistory(), onPage });
  // Links are used, and die, elsewhere. A redraw would move the focus, so it waits for news.
  every(RECHECK_SECONDS, signal, async () => {
    if (document.querySelector("dialog") || !shown?.items.some(({ signIn }) => signIn === "invited")) return;
    const page = await fetchPage(shown.cursor).catch(() => null);
    if (page && JSON.stringify(page) !== JSON.stringify(shown)) list.refresh();
  });
  document.addEventListener("visibilitychange", () => document.hidden || list.refresh(), { signal });
  return [
    pageHeader(
      "Members",
      "The people who own keys or sign in here.",
      button("Add member", () => add(changed), { kind: "primary", symbol: "plus" }),
    ),
    h("section.card", list),
  ];
}
