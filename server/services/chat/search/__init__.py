"""Finding the passages of a persona that answer a message, in any language."""
