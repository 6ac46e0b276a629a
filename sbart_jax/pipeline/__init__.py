"""From spectra to a result. `reduce.py` lists the steps, and `fit.py` fits one exposure."""
