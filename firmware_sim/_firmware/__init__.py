"""The firmware. It sees sensor messages and its own configuration, and imports no plant."""
