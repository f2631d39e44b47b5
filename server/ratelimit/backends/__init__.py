"""The stores in which several processes keep their ledgers: Redis and MongoDB."""
