"""The reader of CSV and other text tables."""
