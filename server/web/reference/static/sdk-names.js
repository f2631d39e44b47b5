// What `tenantrpc sdk` calls the client that it writes for a document.

/** "Café 3D" is cafe-3d. Null if the title has no spelling in ASCII. */
function slugOf(title) {
  const plain = title.normalize("NFKD").replace(/\p{M}|['’]/gu, "").toLowerCase().replaceAll("ß", "ss");
  const slug = (plain.match(/[\p{L}\p{N}]+/gu) ?? []).join("-");
  if (!/^[a-z0-9-]+$/.test(slug)) return null;
  return /^[0-9]/.test(slug) ? `app-${slug}` : slug;
}

/** `nameFlag` is what the command needs to arrive at this name. */
export function sdkNames(title, isOperator) {
  const slug = slugOf(title);
  const kind = isOperator ? "operator-client" : "client";
  const name = `${slug ?? "api"}-${kind}`;
  return {
    name,
    nameFlag: slug ? "" : ` --name ${name}`,
    variablePrefix: (slug ?? "api").toUpperCase().replaceAll("-", "_"),
  };
}
