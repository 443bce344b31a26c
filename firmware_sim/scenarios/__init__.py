"""The built-in scenario files. This is a package so that they ship as its data."""
