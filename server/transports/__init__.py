"""HTTP in and out. Transports decode and encode; the pipeline decides."""
