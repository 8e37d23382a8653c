"""The description of every config key, as a JSON Schema and as a page of the manual."""
