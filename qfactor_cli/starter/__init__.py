"""Help with writing a config: a starter from the data, a forecast of its run, and its schema."""
