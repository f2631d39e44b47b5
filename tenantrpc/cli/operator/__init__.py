"""The operator's commands, which work straight on the database."""
