/** How the operator's client differs: its route, its key's variable, and no organization. */
import type { ErrorClasses } from "./http.js";
import type { Plans } from "./json.js";
import type { Route, ClientOptions as TenantsOptions } from "./options.js";
import { Sender as TenantsSender } from "./sender.js";

const ROUTE: Route = { rpcPath: "/operator/rpc", keySetting: "OPERATOR_KEY" };

export interface ClientOptions extends Omit<TenantsOptions, "apiKey" | "organizationId"> {
  /** TENANTRPC_OPERATOR_KEY by default. */
  apiKey?: string | undefined;
}

export class Sender extends TenantsSender {
  constructor(options: ClientOptions, plans: Plans, errors: ErrorClasses) {
    // Empty, since undefined would read TENANTRPC_ORG_ID, and the route refuses that header.
    super({ ...options, organizationId: "" }, plans, errors, ROUTE);
  }
}
