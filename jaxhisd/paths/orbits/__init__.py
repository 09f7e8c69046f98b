"""The volume of a state's orbit under a continuous symmetry. Start at `volume.py`."""
