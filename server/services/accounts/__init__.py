"""Signing in to the dashboard: invitations, passwords, sessions and step-up."""
