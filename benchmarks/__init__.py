"""Speed measurements. `scripts/bench` runs them; docs/operations/performance.md has the method."""
