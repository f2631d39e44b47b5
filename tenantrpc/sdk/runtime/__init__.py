"""The parts of each SDK that are the same for every API. The generators copy them."""
