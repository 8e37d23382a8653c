"""What an output records about its origin, and whether it still matches a config."""
