"""Between an app's model and its stored records."""
