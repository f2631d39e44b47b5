"""What the operator does: making and looking after organizations."""
