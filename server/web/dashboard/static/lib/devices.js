const BROWSERS = { "Edg/": "Edge", "Firefox/": "Firefox", "Chrome/": "Chrome", "Safari/": "Safari" };
const SYSTEMS = {
  iPhone: "iOS",
  iPad: "iPadOS",
  Android: "Android",
  Windows: "Windows",
  Mac: "macOS",
  Linux: "Linux",
};

/** "Firefox on Linux", from a User-Agent. */
export function deviceOf(agent) {
  const among = (names) => Object.entries(names).find(([mark]) => agent?.includes(mark))?.[1];
  return [among(BROWSERS), among(SYSTEMS)].filter(Boolean).join(" on ") || agent || "Unknown device";
}
