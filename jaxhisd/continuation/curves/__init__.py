"""Events, followed through a plane of two parameters."""
