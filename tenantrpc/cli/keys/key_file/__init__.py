"""Reading a file of keys that another system exported."""
