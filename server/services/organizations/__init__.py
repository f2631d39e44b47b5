"""An organization's settings and members."""
