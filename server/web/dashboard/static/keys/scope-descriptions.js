import { app } from "../lib/app.js";

const BUILT_IN = {
  "*": "Every scope, also those added later",
  "personas:read": "See personas",
  "personas:write": "Create, edit and delete personas",
  "sources:read": "Read the texts that answers come from",
  "sources:write": "Add and delete those texts",
  chat: "Start, continue and read chats",
  "keys:read": "See keys, but never their secrets",
  "keys:write": "Create, edit, rotate and revoke keys",
  "keys:verify": "Check other keys for a service of yours",
  "usage:read": "See how many calls were made",
  "members:read": "See members",
  "members:write": "Add, invite, edit and remove members",
  "org:write": "Change the organization's settings",
  "audit:read": "Read the audit log",
};

const inUse = Object.entries(BUILT_IN).filter(([scope]) => !app.unusedScopes.includes(scope));

/** What each scope allows. An app's own words win. */
export const scopeDescriptions = new Map([...inUse, ...(app.scopes ?? [])]);
