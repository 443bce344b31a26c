"""A complete model and a log give bands and tubes."""
