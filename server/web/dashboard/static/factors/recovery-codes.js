// Shows a new set of recovery codes, this once.
import { app } from "../lib/app.js";
import { fill, h } from "../lib/dom.js";
import { session } from "../lib/session.js";
import { openDialog } from "../ui/dialog.js";
import { checkbox, form, submitButton } from "../ui/form.js";
import { icon } from "../ui/icons.js";
import { button, notice } from "../ui/parts.js";

function download(codes, email) {
  const heading = `Recovery codes for ${email} at ${app.title} (${location.host}). Each works once.`;
  const url = URL.createObjectURL(new Blob([[heading, "", ...codes, ""].join("\n")], { type: "text/plain" }));
  h("a", { href: url, download: `${location.hostname}-recovery-codes.txt` }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60000);
}

export function showRecoveryCodes({ recoveryCodes }) {
  const { email } = session.me;
  const list = h(
    "ul.recovery-codes",
    { "aria-label": "Recovery codes" },
    recoveryCodes.map((code) => h("li", h("code", code))),
  );
  const copy = async () => {
    getSelection().selectAllChildren(list);
    // Plain HTTP pages have no navigator.clipboard.
    await (navigator.clipboard?.writeText(recoveryCodes.join("\n")) ?? document.execCommand("copy"));
    fill(copyButton, icon("check"), "Copied");
  };
  const copyButton = button("Copy", copy, { symbol: "copy" });
  const fields = [
    list,
    h(
      "div.actions",
      button("Download", () => download(recoveryCodes, email), { symbol: "download" }),
      copyButton,
    ),
    notice("warning", "They cannot be shown again. Keep them apart from your password and your device."),
    checkbox("saved", "I have saved my recovery codes", { required: true }),
  ];
  return openDialog(
    {
      title: "Save your recovery codes",
      description: "If you lose your device, each of these signs you in once, with your password.",
      holdsSecret: true,
    },
    (close) => form(() => close(true), fields, submitButton("Done"), { draft: false }),
  );
}
