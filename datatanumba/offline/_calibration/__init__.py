"""A skeleton and a log give a complete model."""
