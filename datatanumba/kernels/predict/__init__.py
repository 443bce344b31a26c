"""Knowledge becomes sets of states."""
