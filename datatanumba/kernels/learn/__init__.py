"""A measurement becomes knowledge."""
