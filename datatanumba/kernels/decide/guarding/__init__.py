"""The guard: a command is issued only if a fallback after it is proven to keep every limit.

`nominal`, `fallback` and `screen` guess, and may be wrong without harm. Only `proof` and `promise`
are trusted. docs/safety.md has the argument.
"""
