// The app's jobs, of one organization or of all.
import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { capitalized, number, timeAgo } from "../lib/format.js";
import { readQuery, writeQuery } from "../lib/query.js";
import { select } from "../ui/form.js";
import { badge, button, muted, pageHeader, twoLines } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";
import { pagedTable, pagesOf } from "../ui/table.js";
import { toast } from "../ui/toast.js";
import { organizationLink } from "./links.js";
import { may } from "./staff.js";

const TONES = {
  failed: "danger",
  waiting: "warning",
  running: "warning",
  succeeded: "good",
  cancelled: "neutral",
};
const ANY = "any";

const title = ({ id, name, environment }) =>
  twoLines([name, environment === "test" && [" ", badge("Test")]], h("code", id));

const status = ({ state, done, total }) =>
  h(
    "div",
    badge(capitalized(state), TONES[state]),
    total !== null && h("div.muted.small", `${number(done)} of ${number(total)}`),
  );

export function jobList(organizationId) {
  const retry = async ({ id }) => {
    const { state } = await call("jobs.retry", { id });
    toast(state === "waiting" ? "The job will run again" : "The job has been retried already");
    await list.reload();
  };
  const retryButton = (job) =>
    ["failed", "cancelled"].includes(job.state) &&
    button("Retry", () => retry(job), { kind: "plain.small", "aria-label": `Retry ${job.id}` });
  const columns = [
    ["Job", title, "lead"],
    !organizationId && ["Organization", (job) => organizationLink(job.organizationId)],
    ["State", status],
    ["Error", ({ error }) => (error ? twoLines(h("code", error.reason), error.message) : muted("–")), "text"],
    ["Created", ({ createdAt }) => timeAgo(createdAt)],
    may("jobs.retry") && ["", retryButton, "row-actions"],
  ];
  const asked = readQuery().get("state");
  const states = [...Object.keys(TONES).map((each) => [each, capitalized(each)]), [ANY, "Any state"]];
  const state = select("state", states, {
    "aria-label": "State",
    value: states.some(([each]) => each === asked) ? asked : "failed",
    onchange: () => {
      writeQuery({ state: state.value });
      list.restart();
    },
  });
  const list = pagedTable(
    columns.filter(Boolean),
    (cursor) =>
      pagesOf("jobs.list", { organizationId, state: state.value === ANY ? null : state.value })(cursor),
    () => emptyState("jobs", state.value === ANY ? "No jobs" : `No ${state.value} jobs`),
  );
  return h("section.card", h("div.toolbar", state), list);
}

export const jobsPage = () => [
  pageHeader("Jobs", "Your app's background work, newest first. A retry goes on from the job's last step."),
  jobList(),
];
