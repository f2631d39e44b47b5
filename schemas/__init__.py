"""The API's shapes and its error table. Nothing here does I/O."""
