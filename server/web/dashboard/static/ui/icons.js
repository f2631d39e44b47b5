// Line icons on a 24-unit grid, one path each.

const ring = (x, y, r) => `M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;

const PATHS = {
  keys: `${ring(8, 16, 4.5)}M11.3 12.7 20 4M16.5 7.5l3 3M13.8 10.2l2 2`,
  usage: "M4 4v16h16M9 16v-4M13.5 16V7M18 16v-6",
  plan: "M4.7 18.5a9 9 0 1 1 14.6 0M12 13.5l4-4.5",
  personas:
    "M6 4.5h12a2 2 0 0 1 2 2v8a2 2 0 0 1-2 2h-7l-4 3.5v-3.5H6a2 2 0 0 1-2-2v-8a2 2 0 0 1 2-2M8.5 9h7M8.5 12.5h4",
  audit: "M7 3.5h10a2 2 0 0 1 2 2v13a2 2 0 0 1-2 2H7a2 2 0 0 1-2-2v-13a2 2 0 0 1 2-2M9 8.5h6M9 12h6M9 15.5h3",
  members: `${ring(9.5, 8, 3.5)}M3 20a6.5 6 0 0 1 13 0M16.5 4.8a3.5 3.5 0 0 1 0 6.4M18.5 15c1.6 1 2.5 2.8 2.5 5`,
  settings: `M4 7.5h9M18 7.5h2M4 16.5h2M11 16.5h9${ring(15.5, 7.5, 2.5)}${ring(8.5, 16.5, 2.5)}`,
  security: "M12 3l7.5 3v5.5c0 4.5-3 7.8-7.5 9.5-4.5-1.7-7.5-5-7.5-9.5V6zM9 12l2.2 2.2L15 10",
  policies: "M4 6.5l1.7 1.7L9 5M4 13l1.7 1.7L9 11.5M12.5 6.5H20M12.5 13H20M12.5 19H20M5.5 19h2",
  reference: "M12 6.5C10 5 7 4.5 3.5 5v13c3.5-.5 6.5 0 8.5 1.5 2-1.5 5-2 8.5-1.5V5C17 4.5 14 5 12 6.5v13",
  webhooks: "M20.5 3.5 3.5 10l7 3.5 3.5 7zM20.5 3.5l-10 10",
  organizations:
    "M3.5 20h17M6 20V5.5A1.5 1.5 0 0 1 7.5 4h6A1.5 1.5 0 0 1 15 5.5V20M15 10h2a1.5 1.5 0 0 1 1.5 1.5V20M9.5 8.5h2M9.5 12h2M9.5 15.5h2",
  plans: "M12 4l8.5 4.5L12 13 3.5 8.5zM3.5 12.5 12 17l8.5-4.5M3.5 16.5 12 21l8.5-4.5",
  jobs: `${ring(12, 12, 8.5)}M12 7.5V12l3 2`,
  search: `${ring(11, 11, 6.5)}M16 16l4.5 4.5`,
  plus: "M12 5v14M5 12h14",
  close: "M6 6l12 12M18 6 6 18",
  check: "M5 12.5l4.5 4.5L19 7.5",
  copy: "M10.5 9h8a1.5 1.5 0 0 1 1.5 1.5v8a1.5 1.5 0 0 1-1.5 1.5h-8A1.5 1.5 0 0 1 9 18.5v-8A1.5 1.5 0 0 1 10.5 9M5 15a1 1 0 0 1-1-1V5.5A1.5 1.5 0 0 1 5.5 4H14a1 1 0 0 1 1 1",
  more: `${ring(5.5, 12, 0.8)}${ring(12, 12, 0.8)}${ring(18.5, 12, 0.8)}`,
  up: "M12 19V5M6 11l6-6 6 6",
  back: "M14.5 6l-6 6 6 6",
  rotate: "M19.5 10A8 8 0 0 0 5 8M4.5 14A8 8 0 0 0 19 16M4.5 4v4.5H9M19.5 20v-4.5H15",
  download: "M12 4v11M7.5 11l4.5 4.5 4.5-4.5M5 20h14",
  alert: `${ring(12, 12, 9)}M12 7.5V13M12 16.4v.1`,
  signOut: "M10 4H6a2 2 0 0 0-2 2v12a2 2 0 0 0 2 2h4M10 12h10M16 8l4 4-4 4",
};

export function icon(name) {
  const [svg, path] = ["svg", "path"].map((tag) =>
    document.createElementNS("http://www.w3.org/2000/svg", tag),
  );
  svg.setAttribute("viewBox", "0 0 24 24");
  svg.setAttribute("class", "icon");
  svg.setAttribute("aria-hidden", "true");
  path.setAttribute("d", PATHS[name]);
  svg.append(path);
  return svg;
}
