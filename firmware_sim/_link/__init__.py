"""MAVLink 2 between the plant and the firmware. docs/link.md is the specification."""
