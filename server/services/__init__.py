"""What the built-in procedures do, one package for each feature."""
