"""Whether two points, or two systems, are the same."""
