"""Loading an app's file, and joining its procedures with the built-in ones."""
