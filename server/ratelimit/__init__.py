"""Windows and quotas."""
