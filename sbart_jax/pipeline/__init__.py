"""The stages of a run, a file each. `run.py` has them in order."""
