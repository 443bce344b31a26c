"""The files and figures that the tools write."""
