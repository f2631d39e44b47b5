"""The `tenantrpc` command."""
