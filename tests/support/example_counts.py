"""How many examples a property test tries."""

import math

from hypothesis import settings


def examples(full):
    """`full`, scaled as the loaded profile scales hypothesis's own number. The quick tests try a quarter."""
    return math.ceil(full * settings().max_examples / settings.get_profile("seeded").max_examples)
