"""The landscape as a parameter changes: its branches, and the events along them."""
