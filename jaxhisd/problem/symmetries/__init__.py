"""The maps and motions that leave a system unchanged."""
