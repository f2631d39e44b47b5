import { h } from "../lib/dom.js";
import { muted } from "../ui/parts.js";
import { may } from "./staff.js";

/** An organization by name, or else by id. It is a link if the session may follow it. */
export function organizationLink(id, name) {
  if (!id) return muted("–");
  const text = name ?? h("code", id);
  return may("orgs.get") ? h("a", { href: `#/organizations/${id}` }, text) : text;
}
