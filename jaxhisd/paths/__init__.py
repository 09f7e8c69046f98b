"""From one state to another: the path, its barrier and its rate."""
