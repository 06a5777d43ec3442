"""One module for each kind of file. `volumes` and `tables` hold the tables of them."""
