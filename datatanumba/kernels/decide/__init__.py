"""Sets become a command."""
