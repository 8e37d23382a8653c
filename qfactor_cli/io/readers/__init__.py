"""One module for each input format. Each imports its library, so import it only when needed."""
