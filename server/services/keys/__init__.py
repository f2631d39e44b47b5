"""API keys: issuing, changing, rotating, importing and verifying them."""
