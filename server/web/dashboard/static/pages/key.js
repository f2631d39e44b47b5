import { editKey, otherActions, rotateKey } from "../keys/actions.js";
import { allowanceFacts } from "../keys/allowance.js";
import { oldSecretWatch } from "../keys/rotation.js";
import { ownersFate, shortageNotice, stateNotice } from "../keys/state-notice.js";
import { keyStart, lastUse, ownerOf, stateBadge } from "../keys/status.js";
import { call } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { capitalized, dateTime, number } from "../lib/format.js";
import { can } from "../lib/session.js";
import { menu } from "../ui/menu.js";
import { backLink, button, card, chips, facts, muted, pageHeader } from "../ui/parts.js";
import { loaded } from "../ui/states.js";
import { usageReport } from "../ui/usage-report.js";
import { failuresCard } from "../usage/failures.js";
import { keysAddress } from "./keys.js";

async function fetchKey(id) {
  const [key, [allowance]] = await Promise.all([
    call("apiKeys.get", { id }),
    call("apiKeys.allowances", { ids: [id] }),
  ]);
  return { key: { ...key, allowance }, fate: await ownersFate(key) };
}

const details = (key) =>
  facts([
    ["Id", h("code", key.id)],
    ["Role", `${capitalized(key.role)} · ${capitalized(key.environment)}`],
    ["Owner", ownerOf(key)],
    ["Scopes", chips(key.scopes, "None")],
    ["Addresses", chips(key.allowedIps, "Any")],
    key.personaId && ["Persona", h("code", key.personaId)],
    Object.keys(key.metadata).length && ["Metadata", h("code", JSON.stringify(key.metadata))],
    ["Created", dateTime(key.createdAt)],
    key.rotatedAt && ["Last rotated", dateTime(key.rotatedAt)],
    key.rotateBy && ["Rotate by", dateTime(key.rotateBy)],
    key.disableAt && ["Use by", [dateTime(key.disableAt), muted(", or it is disabled")]],
    key.revokedAt
      ? ["Revoked", dateTime(key.revokedAt)]
      : ["Expires", key.expiresAt ? dateTime(key.expiresAt) : muted("Never")],
  ]);

const activity = (key) =>
  facts([
    ["Last used", lastUse(key)],
    ["Calls served", number(key.totalRequests)],
    ...(key.revokedAt ? [] : allowanceFacts(key.allowance)),
  ]);

export function keyPage({ id, signal }) {
  let drawn = new AbortController();
  const changed = () => view.reload();
  const render = ({ key, fate }) => {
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
      stateNotice(key, fate, changed),
      shortageNotice(key),
      oldSecretWatch(key, changed, AbortSignal.any([signal, drawn.signal])),
      h(
        "div.columns",
        card({ title: "Details", actions: history }, details(key)),
        card({ title: "Allowance left" }, activity(key)),
      ),
      failuresCard(key.id),
      keeps("usage") && can("usage:read") && usageReport("Usage", { keyId: key.id }),
    ];
  };
  const view = loaded(() => fetchKey(id), render);
  return [backLink(keysAddress(), "API keys"), view];
}
