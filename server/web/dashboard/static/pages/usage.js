import { isAdmin } from "../lib/session.js";
import { pageHeader } from "../ui/parts.js";
import { usageReport } from "../ui/usage-report.js";

export const usagePage = () => [
  pageHeader("Usage", `Calls made with ${isAdmin() ? "the organization's" : "your"} keys.`),
  usageReport("Calls"),
];
