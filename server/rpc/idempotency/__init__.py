"""What is stored of a call with an Idempotency-Key. `rpc.run_once` decides whether the call runs."""
