"""The graph of stationary points: exploration, identity, store and export."""
