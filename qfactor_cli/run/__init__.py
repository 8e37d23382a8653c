"""From prepared events to an output: chunks, who fits them, and the merge."""
