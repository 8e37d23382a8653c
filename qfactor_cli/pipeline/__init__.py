"""From files to files: prepare, fit in chunks, merge. Laptop and farm differ only in who fits."""
