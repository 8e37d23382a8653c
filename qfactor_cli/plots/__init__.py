"""The figures of `hist`, `scan`, `inspect` and the report."""
