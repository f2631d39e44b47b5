// The app that this server runs, as app_facts.py wrote it into the page.

export const app = JSON.parse(document.querySelector("meta[name=app]").content);

/** Whether a built-in namespace is kept. One that is not may be the app's own, so it is never called. */
export const keeps = (namespace) => app.builtIns.includes(namespace);

/** Where a new session starts. "#/" is the first page that it has. */
export const HOME = keeps("apiKeys") ? "#/keys" : "#/";
