"""Counting calls against windows, quotas and balances."""
