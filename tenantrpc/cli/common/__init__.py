"""What several commands share: flags, the client, and output."""
