"""The compiled steps of the method. Everything in this package is private."""
