"""`qfactor init`: a first config, with a range and shapes that are chosen by fitting the data."""
