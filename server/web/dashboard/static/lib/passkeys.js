import { session } from "./session.js";

const isAddress = /^[\d.]+$|^\[/.test(location.hostname);

/** Why passkeys cannot work on this page, or null if they can. */
export function passkeyObstacle() {
  if (isAddress) return "Passkeys need a host name. Open the dashboard at localhost or at its domain.";
  if (!isSecureContext) return "Passkeys need HTTPS, or localhost.";
  return window.PublicKeyCredential?.parseCreationOptionsFromJSON
    ? null
    : "This browser is too old for passkeys.";
}

export const hasUsablePasskey = () =>
  !passkeyObstacle() && session.me.passkeys.some(({ host }) => host === location.hostname);

async function answer(asking) {
  try {
    return (await asking).toJSON();
  } catch (error) {
    if (error.name === "InvalidStateError")
      throw new Error("This device already holds one of your passkeys.");
    if (error.name === "NotAllowedError") throw new Error("The passkey prompt was closed or timed out.");
    throw error;
  }
}

export const createPasskey = ({ options }) =>
  answer(
    navigator.credentials.create({ publicKey: PublicKeyCredential.parseCreationOptionsFromJSON(options) }),
  );

export const signWithPasskey = ({ options }) =>
  answer(navigator.credentials.get({ publicKey: PublicKeyCredential.parseRequestOptionsFromJSON(options) }));
