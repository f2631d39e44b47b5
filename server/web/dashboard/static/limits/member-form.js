// The dialog that edits the limits which all of a member's keys and sessions share.

import { call, callAll } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { formDialog } from "../ui/dialog.js";
import { changedFields } from "../ui/form.js";
import { sharedLimitFields } from "./shared-fields.js";

/** Resolves to the changed member, or to undefined. */
export function memberLimitsForm({ id, name, limits }) {
  const { quota, windows, read, blame } = sharedLimitFields(limits);
  const before = read();
  const save = async () => {
    // The API replaces the limits whole, so the part that was not edited is sent as it is by now.
    const latest = (await callAll("members.list")).find((each) => each.id === id)?.limits;
    return call("members.update", { id, limits: { ...latest, ...changedFields(before, read()) } }).catch(
      blame,
    );
  };
  return formDialog(
    {
      title: "Member's limits",
      description: `All keys and sessions of ${name} share them.${keeps("apiKeys") ? " Managing keys does not count." : ""}`,
      action: "Save limits",
      wide: true,
      draft: `limits of ${id}`,
    },
    [quota, windows],
    save,
  );
}
