// An organization's credits: their history, and the dialogs that change them.
import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { counted, dateTime, number } from "../lib/format.js";
import { idempotencyKey } from "../lib/retries.js";
import { formDialog } from "../ui/dialog.js";
import { countInput, field, input } from "../ui/form.js";
import { card, muted } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";
import { pagedTable, pagesOf } from "../ui/table.js";

const COLUMNS = [
  [
    "Change",
    ({ amount }) =>
      h("span.strong", amount > 0 ? `${number(amount)} granted` : `${number(-amount)} taken back`),
    "lead",
  ],
  ["Reference", ({ idempotencyKey }) => h("code", idempotencyKey), "text"],
  ["Balance after", ({ balance }) => (balance === null ? muted("–") : number(balance))],
  ["Time", ({ createdAt }) => dateTime(createdAt)],
];

export const creditHistory = ({ id, credits }) =>
  card(
    { title: `Balance: ${counted(credits, "credit")}`, description: "Statements show what was spent." },
    pagedTable(COLUMNS, pagesOf("credits.list", { organizationId: id }), () =>
      emptyState("plan", "No credits yet", "Grants, and what is taken back, show up here."),
    ),
  );

const changeCredits =
  (method, action, amountHint) =>
  async ({ id, name }) => {
    const changed = await formDialog(
      { title: action, description: name, action },
      [
        field("Credits", countInput("amount", "", { required: true }), amountHint),
        field(
          "Reference",
          input("idempotencyKey", { value: `console-${idempotencyKey()}`, required: true, maxlength: 200 }),
          "Such as a payment's id. One that was used before changes nothing.",
        ),
      ],
      (controls) =>
        call(method, {
          organizationId: id,
          amount: controls.amount.valueAsNumber,
          idempotencyKey: controls.idempotencyKey.value.trim(),
        }),
    );
    return changed && `The balance is ${counted(changed.balance, "credit")}`;
  };

export const grantCredits = changeCredits("credits.grant", "Grant credits");
export const takeBackCredits = changeCredits(
  "credits.revoke",
  "Take back credits",
  "If they were spent, the balance goes below zero.",
);
