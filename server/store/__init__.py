"""MongoDB and Redis. The drivers are imported here and nowhere else, and nothing here knows a feature."""

import os

from server.shares import DATABASE_THREADS

# motor reads this as it is imported. One organization's queries may take only a part of the threads.
os.environ.setdefault("MOTOR_MAX_WORKERS", str(DATABASE_THREADS))
