"""A landscape as plain records, and the files that hold them."""
