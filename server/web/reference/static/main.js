import { audienceOf } from "./audience.js";
import { h } from "./dom.js";
import { eventPage, eventsOf } from "./events.js";
import { buildNavigation } from "./navigation.js";
import { overviewPage, procedurePage } from "./pages.js";

const main = document.querySelector("main");
let visit = new AbortController();

function show(api) {
  visit.abort();
  visit = new AbortController();
  const method = api.methods.find(({ name }) => `#${name}` === location.hash);
  const event = eventsOf(api).find(({ anchor }) => `#${anchor}` === location.hash);
  const { title } = audienceOf(api);
  document.title = method || event ? `${(method ?? event).name} · ${title}` : title;
  if (event) main.replaceChildren(eventPage(event, api));
  else main.replaceChildren(method ? procedurePage(method, api, visit.signal) : overviewPage(api));
}

try {
  const response = await fetch("openrpc.json");
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  const api = await response.json();
  document.querySelector(".brand span").textContent = audienceOf(api).title;
  buildNavigation([...api.methods, ...eventsOf(api)]);
  show(api);
  addEventListener("hashchange", () => {
    show(api);
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  });
} catch (error) {
  main.replaceChildren(
    h("p", { role: "alert" }, `Cannot show openrpc.json (${error.message}). Reload to try again.`),
  );
}
