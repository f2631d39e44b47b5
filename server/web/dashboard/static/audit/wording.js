// An audit event in words. An action or a field that is not listed here is spelled out from its name.
import { capitalized, counted } from "../lib/format.js";
import { changedFields } from "../ui/form.js";

const ACTIONS = {
  "key.created": "Key created",
  "key.updated": "Key changed",
  "key.rotated": "Key rotated",
  "key.rotationFinished": "Rotation finished",
  "key.limitsReset": "Allowance refilled",
  "key.imported": "Key imported",
  "key.revoked": "Key revoked",
  "key.leaked": "Secret reported as leaked",
  "key.refused": "Calls refused",
  "member.created": "Member added",
  "member.updated": "Member changed",
  "member.removed": "Member removed",
  "member.invited": "Sign-in link issued",
  "member.inviteAccepted": "Sign-in link used",
  "member.portalLinkIssued": "Portal link issued",
  "member.portalLinkUsed": "Signed in by portal link",
  "member.signedIn": "Signed in",
  "member.passwordChanged": "Password changed",
  "member.totpAdded": "Authenticator added",
  "member.totpRemoved": "Authenticator removed",
  "member.passkeyAdded": "Passkey added",
  "member.passkeyRemoved": "Passkey removed",
  "member.secondFactorEnabled": "Two-factor turned on",
  "member.secondFactorDisabled": "Two-factor turned off",
  "member.recoveryCodeUsed": "Recovery code used",
  "member.recoveryCodesReplaced": "Recovery codes replaced",
  "organization.exported": "Data exported",
  "organization.created": "Organization created",
  "organization.updated": "Settings changed",
  "organization.suspended": "Organization suspended",
  "organization.resumed": "Organization resumed",
  "organization.planChanged": "Plan changed",
  "organization.limitsReset": "Plan's limits refilled",
  "credits.granted": "Credits added",
  "credits.revoked": "Credits taken back",
  "persona.created": "Persona created",
  "persona.updated": "Persona changed",
  "persona.deleted": "Persona deleted",
  "source.created": "Source added",
  "source.updated": "Source changed",
  "source.deleted": "Source deleted",
  "webhook.created": "Webhook added",
  "webhook.updated": "Webhook changed",
  "webhook.secretRotated": "Webhook secret rotated",
  "webhook.disabled": "Webhook turned off by the server",
  "webhook.deleted": "Webhook deleted",
};
const GROUPS = {
  key: "API keys",
  member: "Members",
  organization: "Organization",
  persona: "Personas",
  source: "Sources",
  webhook: "Webhooks",
};
const ACTORS = {
  key: "API key",
  session: "Dashboard",
  reporter: "Someone with the secret",
  policy: "Automatic",
};
const KINDS = {
  key: "API key",
  mem: "Member",
  org: "Organization",
  per: "Persona",
  src: "Source",
  whk: "Webhook",
};
const FIELDS = {
  allowedIps: "Allowed addresses",
  ownerId: "Owner",
  personaId: "Persona",
  rateLimitMax: "Rate limit",
  rateLimitTimeWindow: "Rate limit window",
  extraWindows: "Further rate limits",
  windows: "Rate limits",
  previousExpiresAt: "Old secret ends at",
  previousSecretExpiresAt: "Old secret ends at",
  start: "Start of the key",
  maxKeys: "Keys in total",
  maxKeysPerOwner: "Keys for each member",
  maxKeysPerPersona: "Keys for each persona",
  maxKeyLifetimeDays: "Longest lifetime of a key, in days",
  maxSecretAgeDays: "Longest age of a secret, in days",
  disableUnusedAfterDays: "Days until an unused key is disabled",
  secondFactorEnabled: "Second factor",
  disabledReason: "Why it is off",
  origin: "Host",
};

/** "webhook.secretRotated" reads "Webhook secret rotated". */
const spelled = (name) =>
  capitalized(
    name
      .replace(/([a-z0-9])([A-Z])/g, "$1 $2")
      .replace(/[._\s-]+/g, " ")
      .trim()
      .toLowerCase() || "?",
  );
const listed = (table, name) => (Object.hasOwn(table, name) ? table[name] : null);

export const actionLabel = (action) => listed(ACTIONS, action) ?? spelled(action);
export const fieldLabel = (name) => listed(FIELDS, name) ?? spelled(name);

export function actorKind({ type, id, name }) {
  if (type !== "operator") return listed(ACTORS, type) ?? spelled(type);
  // What the server does by itself is also the operator's, under another name.
  return id ? "Operator key" : name === "Operator" && "Command line";
}

export function groupLabel(action) {
  const [prefix] = action.split(".");
  return listed(GROUPS, prefix) ?? spelled(prefix);
}

/** What an id stands for, if its prefix tells. */
export const kindOfId = (id) => listed(KINDS, id.split("_")[0]);

/** [field, change] for each changed field. Of a plan's limits, only those that differ are listed. */
export function changesOf({ action, changes }) {
  if (action !== "organization.planChanged" || !changes.limits) return Object.entries(changes);
  const { limits, ...others } = changes;
  const differing = Object.entries(changedFields(limits.before, limits.after));
  return [
    ...Object.entries(others),
    ...differing.map(([name, after]) => [name, { before: limits.before[name] ?? null, after }]),
  ];
}

// What a switch reads as once it is [off, on]. Its bare name would read as on.
const SWITCHES = {
  active: ["Deactivated", "Reactivated"],
  anonymous: ["No longer anonymous", "Made anonymous"],
  enabled: ["Disabled", "Enabled"],
  rateLimitEnabled: ["Rate limit: off", "Rate limit: on"],
};

function changeLabel([name, { after }]) {
  const label = fieldLabel(name);
  if (typeof after !== "boolean") return label;
  return (listed(SWITCHES, name) ?? [`${label}: off`, `${label}: on`])[Number(after)];
}

const changeList = (changes) => changes.map(changeLabel).join(" · ");

function planSummary(event) {
  const { plan } = event.changes;
  if (plan) return `From ${plan.before ?? "no plan"} to ${plan.after ?? "no plan"}`;
  return changeList(changesOf(event).filter(([name]) => name !== "overridden"));
}

const creditsSummary = ({ changes: { creditsGranted } }) =>
  counted(Math.abs(creditsGranted.after - creditsGranted.before), "credit");
const roleSummary = ({ changes }) => `As ${changes.role.after}`;
const SUMMARIES = {
  "key.leaked": ({ changes }) =>
    changes.secret.after === "previous" ? "The old secret" : "The current secret",
  "member.recoveryCodeUsed": ({ changes }) => `${counted(changes.recoveryCodesLeft.after, "code")} left`,
  "webhook.disabled": ({ changes }) => changes.disabledReason && spelled(changes.disabledReason.after),
  "organization.planChanged": planSummary,
  "credits.granted": creditsSummary,
  "credits.revoked": creditsSummary,
  "member.portalLinkIssued": roleSummary,
  "member.portalLinkUsed": roleSummary,
};

export function summaryOf(event) {
  const { action, reason, count, changes } = event;
  if (listed(SUMMARIES, action)) return SUMMARIES[action](event);
  if (reason) return action === "key.refused" ? `${counted(count, "call")} · ${reason}` : reason;
  return action.endsWith(".updated") || !listed(ACTIONS, action) ? changeList(Object.entries(changes)) : null;
}
