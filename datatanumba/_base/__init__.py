"""What every layer shares: errors, flags, limits, checks of arguments, and atomic files."""
