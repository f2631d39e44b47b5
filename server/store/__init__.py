"""MongoDB and Redis: connections, transactions, indexes and backups. Nothing here knows a feature."""

import os

from server.fairness.slots import DATABASE_THREADS

# motor reads this as it is imported. One organization's queries may take only a part of the threads.
os.environ.setdefault("MOTOR_MAX_WORKERS", str(DATABASE_THREADS))
