// Stacked bars of calls. The arrow keys, like the pointer, read out one bar.
import { fill, h } from "../lib/dom.js";
import { compact, number } from "../lib/format.js";

/** The least of 2, 4, 6, 8, 10, 20, 40 … that reaches `most`, so that half of it is whole. */
function axisTop(most) {
  const magnitude = 10 ** Math.floor(Math.log10(Math.max(most, 1)));
  return [1, 2, 4, 6, 8, 10].map((step) => step * magnitude).find((top) => top >= Math.max(most, 2));
}

/** `buckets` have a `label` and a `count`. `kinds` are { label, tone, of(bucket) }, from the bottom up. */
export function barChart(buckets, kinds) {
  const top = axisTop(Math.max(...buckets.map(({ count }) => count)));
  const part = (kind, count) =>
    count > 0 && h(`div.${kind}`, { style: { height: `${(100 * count) / top}%` } });
  const readout = h("span.readout", { "aria-live": "polite" });
  let current = null;
  const point = (index) => {
    current = index;
    for (const [at, bar] of bars.entries()) bar.classList.toggle("current", at === index);
    const bucket = buckets[index];
    const amount = ({ label, of }) => `${number(of(bucket))} ${label.toLowerCase()}`;
    fill(readout, bucket && `${bucket.label}: ${kinds.map(amount).join(", ")}`);
  };
  const bars = buckets.map((bucket, index) =>
    h(
      "div.bar",
      { onpointerenter: () => point(index) },
      kinds.map(({ tone, of }) => part(tone, of(bucket))).reverse(),
    ),
  );
  const step = ({ key }) => {
    const by = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (by) point(Math.min(bars.length - 1, Math.max(0, (current ?? bars.length) + by)));
  };
  const labels = (texts) => texts.map((text) => h("span", text));
  return h(
    "div.chart",
    h(
      "div.legend",
      kinds.map(({ label, tone }) => h(`span.${tone}`, label)),
      readout,
    ),
    h("div.y-axis", labels([top, top / 2, 0].map(compact))),
    h(
      "div.bars",
      {
        tabindex: 0,
        role: "group",
        "aria-label": "Calls over time. The left and right arrow keys read out each bar.",
        onkeydown: step,
        onblur: () => point(null),
        onpointerleave: () => point(null),
      },
      bars,
    ),
    h("div.x-axis", labels([0, bars.length >> 1, -1].map((index) => buckets.at(index).label))),
  );
}
