// The three ways that a call can end, over rows of { count, failed, refused }.

export const KINDS = [
  { label: "Succeeded", tone: "served", of: ({ count, failed, refused }) => count - failed - refused },
  { label: "Failed", tone: "errored", of: ({ failed }) => failed },
  { label: "Refused", tone: "refused", of: ({ refused }) => refused },
];

export const errorsOf = ({ failed, refused }) => failed + refused;

/** What a language model read and wrote for chat answers. */
export const tokensOf = ({ promptTokens, completionTokens }) => promptTokens + completionTokens;

const percent = new Intl.NumberFormat(undefined, { style: "percent", minimumFractionDigits: 1 });

/** Rounding never makes a few errors read as none, nor nearly all as all. */
export function errorRate(row) {
  const rate = errorsOf(row) / (row.count || 1);
  if (rate > 0 && rate < 0.001) return `<${percent.format(0.001)}`;
  return rate > 0.999 && rate < 1 ? `>${percent.format(0.999)}` : percent.format(rate);
}
