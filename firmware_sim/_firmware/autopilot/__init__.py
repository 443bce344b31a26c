"""Flight modes, and the MAVLink services that clients use. docs/autopilot.md is the manual."""
