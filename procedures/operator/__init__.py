"""The operator's procedures. They are served at /operator/rpc alone, which takes only operator keys."""
