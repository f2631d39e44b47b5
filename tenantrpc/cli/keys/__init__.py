"""`tenantrpc keys`."""
