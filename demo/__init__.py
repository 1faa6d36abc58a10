"""Two servers whose copies of a table have drifted, repaired by a sketch and then live."""
