// usage: node trpc-cookie.mjs URL EMAIL PASSWORD
import assert from "node:assert/strict";
import * as trpc from "@trpc/client";
import superjson from "superjson";

const [url, email, password] = process.argv.slice(2);

for (const link of ["httpLink", "httpBatchLink", "httpBatchStreamLink"]) {
  for (const [path, transformer] of [["/api/trpc", superjson], ["/trpc"]]) {
    let cookie = "";
    const options = {
      url: url + path,
      transformer,
      headers: () => ({ cookie }),
      async fetch(...request) {
        const response = await fetch(...request);
        cookie = response.headers.get("set-cookie")?.split(";")[0] ?? cookie;
        return response;
      },
    };
    const api = trpc.createTRPCClient({ links: [trpc[link](options)] });
    const me = await api.session.login.mutate({ email, password });
    const persona = await api.persona.create.mutate({ name: link });
    const [identity, found] = await Promise.all([api.auth.whoami.query(), api.persona.get.query({ id: persona.id })]);
    assert.deepEqual([identity.keyId, identity.ownerId, found.name], [null, me.memberId, link]);
    await api.session.logout.mutate();
    await assert.rejects(api.session.me.query(), (error) => error.data.httpStatus === 401);
  }
}
console.log("passed");
