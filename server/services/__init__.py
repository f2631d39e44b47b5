"""What the built-in procedures do, bound to the caller's organization."""
