"""What differs from one product to the next. The generator writes its own in place of this file."""

from typing import TypeAlias

VARIABLE_PREFIXES = ["TENANTRPC"]
DEFAULT_URL = ""

Reason: TypeAlias = str
