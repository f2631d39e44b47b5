"""An app's plain HTTP routes."""
