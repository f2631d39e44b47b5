import { call } from "../lib/api.js";
import { HOME, keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { enter } from "../lib/session.js";
import { confirmedPassword, field, form, input, newPasswordFields, submitButton } from "../ui/form.js";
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

function acceptance(token, { organizationName, email, role }) {
  const accept = async (controls) => {
    const password = confirmedPassword(controls, "password");
    const person = email ? {} : { name: controls.name.value, email: controls.email.value };
    // Replacing the address also takes the token out of the browser's history.
    await enter(await call("session.acceptInvite", { token, password, ...person }), HOME);
  };
  const address = input("email", {
    value: email,
    readonly: Boolean(email),
    required: true,
    inputmode: "email",
    autocomplete: "username",
  });
  return [
    h("h1", email ? `Join ${organizationName}` : "Set up the first admin"),
    h(
      "p.muted",
      email
        ? `You are invited as ${role === "admin" ? "an" : "a"} ${role}.`
        : `You will manage ${organizationName}.`,
    ),
    form(
      accept,
      [
        !email && field("Your name", input("name", { required: true, maxlength: 200, autocomplete: "name" })),
        field("Email", address),
        newPasswordFields("password", "Password"),
      ],
      submitButton("Continue"),
    ),
    email &&
      h(
        "p.hint",
        "Do you already sign in here with this email? Enter that password, and you can switch between your organizations.",
      ),
  ];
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
