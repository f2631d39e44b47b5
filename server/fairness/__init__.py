"""Keeping one tenant from using up a process's threads, processor time or memory."""
