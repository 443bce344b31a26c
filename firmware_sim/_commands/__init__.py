"""What each `firmware-sim` command does. Each returns its exit status."""
