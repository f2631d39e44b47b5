import { call } from "../lib/api.js";
import { app, keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { enter } from "../lib/session.js";
import { field, form, input, submitButton } from "../ui/form.js";
import { notice } from "../ui/parts.js";
import { doorway } from "../ui/shell.js";

const signIn = async ({ email, password }) =>
  enter(await call("session.login", { email: email.value, password: password.value }));

export const signInPage = (why) =>
  doorway(
    h("h1", "Sign in"),
    form(
      signIn,
      [
        why && notice("info", why),
        field(
          "Email",
          input("email", {
            inputmode: "email",
            autocapitalize: "off",
            autocomplete: "username",
            required: true,
            autofocus: true,
          }),
        ),
        field(
          "Password",
          input("password", { type: "password", autocomplete: "current-password", required: true }),
        ),
      ],
      submitButton("Sign in"),
    ),
    h(
      "p.hint",
      `No password, or forgot it? Ask ${keeps("members") ? "an admin" : "whoever runs this service"} for a sign-in link.`,
      // An app's customers have no use for the operator's command.
      !app.isNamed && [" The server's operator can print one with ", h("code", "tenantrpc orgs invite"), "."],
    ),
  );
