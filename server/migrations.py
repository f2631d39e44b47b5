"""The migrations of the stored format, oldest first. The format version is their number plus one.

Most changes need none: give a new field a default in its record, and declare a new index. Add one only
where old documents have to be rewritten, and put its code in the feature's own package.
"""

from server.store.migrations import Migration

MIGRATIONS: list[Migration] = []
