import { signInBy } from "../factors/second-step.js";
import { app } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { whoSendsLinks } from "../members/sign-in-link.js";
import { field, form, input, submitButton } from "../ui/form.js";
import { notice } from "../ui/parts.js";
import { doorway } from "../ui/shell.js";

const askForLink = (problem) => [
  `${problem} Ask ${whoSendsLinks()} for a sign-in link.`,
  // An app's customers have no use for the operator's command.
  !app.isNamed && [" The server's operator can print one with ", h("code", "tenantrpc orgs invite"), "."],
];

export function signInPage(why) {
  const signIn = ({ email, password }) =>
    signInBy(
      "session.login",
      { email: email.value, password: password.value },
      { stage, ifLost: askForLink("Lost your device and your recovery codes?") },
    );
  const stage = h(
    "div.stage",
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
    h("p.hint", askForLink("No password, or forgot it?")),
  );
  return doorway(stage);
}
