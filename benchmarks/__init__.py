"""Speed measurements. `scripts/bench` runs them; docs/performance.md has the method."""
