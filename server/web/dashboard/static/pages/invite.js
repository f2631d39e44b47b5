import { signInBy } from "../factors/second-step.js";
import { call } from "../lib/api.js";
import { HOME, keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { confirmedPassword, field, form, input, newPasswordFields, submitButton } from "../ui/form.js";
import { notice } from "../ui/parts.js";
import { doorway } from "../ui/shell.js";
import { emptyState, loaded } from "../ui/states.js";

async function inspect(token) {
  try {
    return await call("session.inspectInvite", { token });
  } catch (error) {
    if (["AUTH_INVALID_CREDENTIALS", "INVALID_INPUT"].includes(error.reason)) return null;
    throw error;
  }
}

const IF_LOST =
  "Lost your device and your recovery codes? Go back and choose a different password. It opens this organization only.";

function wording({ organizationName, email, role, isReset }) {
  if (!email) return { title: "Set up the first admin", lead: `You will manage ${organizationName}.` };
  if (!isReset)
    return {
      title: `Join ${organizationName}`,
      lead: `You are invited as ${role === "admin" ? "an" : "a"} ${role}.`,
      hint: "Do you already sign in here with this email? Enter that password, and you can switch between your organizations.",
    };
  return {
    title: "Reset your password",
    lead: `Choose a new password for ${organizationName}.`,
    warning: `It opens ${organizationName} only. If you belong to other organizations here, ask each for a new link, and enter the same new password there. You will also need to set up any authenticator app or passkeys again.`,
    hint: "Already reset it for another organization? Enter that password, and one sign-in opens both.",
    label: "New password",
    action: "Reset password",
  };
}

function acceptance(token, details) {
  const { email } = details;
  const { title, lead, warning, hint, label = "Password", action = "Continue" } = wording(details);
  const accept = (controls) => {
    const password = confirmedPassword(controls, "password");
    const person = email ? {} : { name: controls.name.value, email: controls.email.value };
    // Replacing the address also takes the token out of the browser's history.
    const options = { stage, address: HOME, ifLost: IF_LOST };
    return signInBy("session.acceptInvite", { token, password, ...person }, options);
  };
  const address = input("email", {
    value: email,
    readonly: Boolean(email),
    required: true,
    inputmode: "email",
    autocomplete: "username",
  });
  const stage = h(
    "div.stage",
    h("h1", title),
    h("p.muted", lead),
    warning && notice("warning", warning),
    form(
      accept,
      [
        !email && field("Your name", input("name", { required: true, maxlength: 200, autocomplete: "name" })),
        field("Email", address),
        newPasswordFields("password", label),
      ],
      submitButton(action),
    ),
    hint && h("p.hint", hint),
  );
  return stage;
}

const deadLink = () =>
  emptyState(
    "alert",
    "This link no longer works",
    `It was used, replaced or has expired. Ask ${keeps("members") ? "an admin" : "whoever sent it"} for a new one.`,
    h("a.button.plain", { href: "#/" }, "Go to sign-in"),
  );

export const invitePage = (token) =>
  doorway(
    loaded(
      () => inspect(token),
      (details) => (details ? acceptance(token, details) : deadLink()),
    ),
  );
