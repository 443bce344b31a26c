"""The Python side of a controller: its options, its external solver and its diagnosis."""
