"""The config: its typed schema, and loading it with messages that name the key at fault."""
