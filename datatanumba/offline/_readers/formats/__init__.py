"""One module for each kind of file. `detect` chooses among them."""
