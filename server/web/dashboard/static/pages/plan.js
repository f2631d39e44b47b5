import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { counted, number } from "../lib/format.js";
import { refreshAllowance, session } from "../lib/session.js";
import { hasPlan, shortageNotice } from "../limits/allowance.js";
import { gauge, windowFact } from "../limits/meters.js";
import { badge, card, chips, facts, muted, pageHeader } from "../ui/parts.js";
import { loaded } from "../ui/states.js";

export const planLabel = () => (session.allowance && hasPlan(session.allowance) ? "Plan" : "Your limits");

/** After a move to a smaller plan, more may be in use than it allows. */
const capFact = (name, used, most) =>
  most !== null && [
    name,
    [
      gauge(Math.max(0, most - used), most, { link: "left of" }),
      h("div.muted.small", `${number(used)} used`),
    ],
  ];

function leftCard({ windows, limits, keyCount, memberCount, messageCount }) {
  const entries = [
    ...windows.map(windowFact),
    keeps("chat") && capFact("Chat messages this month", messageCount, limits.monthlyMessageLimit),
    keeps("apiKeys") && capFact("Keys", keyCount, limits.maxKeys),
    keeps("members") && capFact("Members", memberCount, limits.maxMembers),
  ];
  return (
    entries.some(Boolean) &&
    card({ title: "Allowance left", description: "The whole organization shares it." }, facts(entries))
  );
}

const balance = (credits) =>
  h(
    "div.inline.wrap",
    h("span.figure", number(credits)),
    credits <= 0 && badge(credits < 0 ? "Overdrawn" : "Used up", "danger"),
  );

const planCard = ({ plan, credits, limits: { maxConcurrentCalls, scopes } }) =>
  card(
    { title: "Your plan", description: "The server's operator sets it." },
    facts([
      ["Plan", plan ? h("span.strong", plan) : muted("Set for this organization")],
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
];
