"""Running the searches of an exploration."""
