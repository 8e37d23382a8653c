"""The fit of the whole sample, which gives the global and smooth parameters, and sQ with them."""
