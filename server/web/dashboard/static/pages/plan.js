import { call } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { bytes, counted, number } from "../lib/format.js";
import { isAdmin, refreshAllowance, session } from "../lib/session.js";
import { hasPlan, shortageNotice } from "../limits/allowance.js";
import { balance, gauge, windowFact } from "../limits/meters.js";
import { OVERAGE } from "../limits/shared-fields.js";
import { statementCard } from "../limits/statement.js";
import { card, chips, facts, muted, pageHeader } from "../ui/parts.js";
import { loaded } from "../ui/states.js";

export const planLabel = () => (session.allowance && hasPlan(session.allowance) ? "Plan" : "Your limits");

/** After a move to a smaller plan, more may be in use than it allows. Settings may leave less than the plan. */
function capFact(name, used, most, { left = Math.max(0, most - used), format = number } = {}) {
  if (most === null) return null;
  const note = `${format(used)} used${left < most - used ? ". Your Settings allow fewer than the plan." : ""}`;
  return [name, [gauge(left, most, { link: "left of", format }), h("div.muted.small", note)]];
}

function leftCard(allowance) {
  const { windows, limits, keyCount, keysLeft, memberCount, messageCount, messagesLeft } = allowance;
  const entries = [
    ...windows.map(windowFact),
    keeps("chat") &&
      capFact("Chat messages this month", messageCount, limits.monthlyMessageLimit, { left: messagesLeft }),
    keeps("apiKeys") && capFact("Keys", keyCount, limits.maxKeys, { left: keysLeft }),
    keeps("members") && capFact("Members", memberCount, limits.maxMembers),
    capFact("Storage", allowance.storedBytes, limits.maxStoredBytes, { format: bytes }),
  ];
  return (
    entries.some(Boolean) &&
    card({ title: "Allowance left", description: "The whole organization shares it." }, facts(entries))
  );
}

const planCard = ({ plan, credits, limits: { quota, maxConcurrentCalls, scopes } }) =>
  card(
    { title: "Your plan", description: "The server's operator sets it." },
    facts([
      ["Plan", plan ? h("span.strong", plan) : muted("Set for this organization")],
      quota && ["Past the quota", OVERAGE[quota.overage]],
      credits !== null && ["Credits", balance(credits)],
      maxConcurrentCalls && ["At once", counted(maxConcurrentCalls, "call")],
      scopes && ["Extra scopes", chips(scopes, "None")],
    ]),
  );

const ownCard = (windows) =>
  card(
    {
      title: "Your own limits",
      description: "All of your keys and sessions share them. An admin sets them.",
    },
    facts(windows.map(windowFact)),
  );

function sections(allowance) {
  const { ownerWindows } = allowance;
  return [
    shortageNotice(allowance),
    hasPlan(allowance) && h("div.columns.even", planCard(allowance), leftCard(allowance)),
    ownerWindows.length > 0 && ownCard(ownerWindows),
  ];
}

function aboutManaging() {
  const things = [
    keeps("apiKeys") && "keys",
    keeps("members") && "members",
    keeps("organization") && "settings",
  ];
  const listed = new Intl.ListFormat("en-GB").format(things.filter(Boolean));
  return listed && ` Managing ${listed} spends none of it.`;
}

export const planPage = () => [
  pageHeader(planLabel(), `What is left to use.${aboutManaging()}`),
  loaded(refreshAllowance, sections),
  keeps("usage") && isAdmin() && statementCard((at) => call("usage.statement", { at })),
];
