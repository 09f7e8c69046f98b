"""The path of least Freidlin-Wentzell action. Start reading at `search.py`."""
