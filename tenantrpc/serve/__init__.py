"""`tenantrpc serve`: starting, reloading and stopping the server's processes."""
