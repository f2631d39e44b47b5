// What a portal session is offered in place of a password: the operator's site, which issues a new link.
import { h } from "../lib/dom.js";
import { openDialog } from "../ui/dialog.js";
import { button } from "../ui/parts.js";

export const OPEN_AGAIN = "Open the dashboard again from the site that sent you here.";

/** A link to `returnUrl`, or nothing without one. */
export const wayBack = ({ returnUrl }) =>
  /^https?:\/\//i.test(returnUrl) &&
  h("a.button.primary.way-back", { href: returnUrl }, h("span", `Back to ${new URL(returnUrl).host}`));

/** The answer to STEP_UP_REQUIRED. */
export const offerWayBack = (portal) =>
  openDialog({ title: "Confirm that it is you" }, (close) => [
    h(
      "div.fields",
      h("p", "This change needs a sign-in from the last five minutes, so it was not made."),
      h("p", `${OPEN_AGAIN} Then repeat the change.`),
    ),
    h(
      "div.form-buttons",
      button("Not now", () => close(false)),
      wayBack(portal),
    ),
  ]);
