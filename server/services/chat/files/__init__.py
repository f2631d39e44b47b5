"""Reading the text out of an uploaded file. `reader` runs in the server, and the rest in a child process."""
