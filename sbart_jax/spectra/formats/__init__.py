"""File formats that belong to no instrument: archives, FITS and text."""
