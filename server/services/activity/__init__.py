"""The audit log and usage reports, as tenants read them."""
