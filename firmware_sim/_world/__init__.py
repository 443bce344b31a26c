"""All that the firmware cannot see: the vehicle, its sensors, the faults and the true log."""
