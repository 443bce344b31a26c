"""Ways to run a world against a firmware, and to stop them."""
