import { editKey, otherActions, rotateKey } from "../keys/actions.js";
import { rotationPanel } from "../keys/rotation.js";
import { keyStart, stateBadge } from "../keys/status.js";
import { call, callAll } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { capitalized, dateTime, number, timeAgo } from "../lib/format.js";
import { can, session } from "../lib/session.js";
import { windowFact } from "../limits/meters.js";
import { menu } from "../ui/menu.js";
import { backLink, button, card, chips, facts, muted, pageHeader } from "../ui/parts.js";
import { loaded } from "../ui/states.js";
import { usageReport } from "../ui/usage-report.js";

async function ownerName({ ownerId }) {
  if (!ownerId) return "The organization";
  if (ownerId === session.me.memberId) return session.me.name;
  if (!keeps("members")) return h("code", ownerId);
  return (await callAll("members.list")).find(({ id }) => id === ownerId)?.name ?? "A removed member";
}

async function fetchKey(id) {
  const [key, [{ windows }]] = await Promise.all([
    call("apiKeys.get", { id }),
    call("apiKeys.allowances", { ids: [id] }),
  ]);
  return { key, windows, owner: await ownerName(key) };
}

const details = (key, owner) =>
  facts([
    ["Id", h("code", key.id)],
    ["Role", `${capitalized(key.role)} · ${capitalized(key.environment)}`],
    ["Owner", owner],
    ["Scopes", chips(key.scopes, "None")],
    ["Addresses", chips(key.allowedIps, "Any")],
    key.personaId && ["Persona", h("code", key.personaId)],
    Object.keys(key.metadata).length && ["Metadata", h("code", JSON.stringify(key.metadata))],
    ["Created", dateTime(key.createdAt)],
    key.revokedAt
      ? ["Revoked", dateTime(key.revokedAt)]
      : ["Expires", key.expiresAt ? dateTime(key.expiresAt) : muted("Never")],
  ]);

const activity = (key, windows) =>
  facts([
    ["Last used", key.lastUsedAt ? timeAgo(key.lastUsedAt) : muted("Never")],
    ["Calls served", number(key.totalRequests)],
    ...(key.revokedAt ? [] : windows).map(windowFact),
    !windows.length && ["Limits", muted("None")],
  ]);

export function keyPage({ id, signal }) {
  let drawn = new AbortController();
  const changed = () => view.reload();
  const render = ({ key, windows, owner }) => {
    drawn.abort();
    drawn = new AbortController();
    const history =
      keeps("audit") && can("audit:read") && h("a", { href: `#/audit?target=${key.id}` }, "Audit log");
    return [
      pageHeader(
        [h("span", key.name), stateBadge(key)],
        keyStart(key),
        !key.revokedAt && [
          button("Edit", () => editKey(key, changed)),
          button("Rotate", () => rotateKey(key, changed), { symbol: "rotate" }),
          menu("More actions", otherActions(key, changed)),
        ],
      ),
      key.previousExpiresAt && rotationPanel(key, changed, AbortSignal.any([signal, drawn.signal])),
      h(
        "div.columns",
        card({ title: "Details", actions: history }, details(key, owner)),
        card({ title: "Allowance left" }, activity(key, windows)),
      ),
      keeps("usage") && can("usage:read") && usageReport("Usage", key.id),
    ];
  };
  const view = loaded(() => fetchKey(id), render);
  return [backLink("#/keys", "API keys"), view];
}
