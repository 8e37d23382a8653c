"""The HTML page that `qfactor report` writes."""
