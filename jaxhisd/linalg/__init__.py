"""Linear algebra on flat vectors. It knows nothing of saddles."""
