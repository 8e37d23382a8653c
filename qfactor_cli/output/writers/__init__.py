"""One module for each output format. Each imports its library, so import it only when needed."""
