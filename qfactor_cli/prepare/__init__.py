"""From the input to all that the fits need: the sample, its index, its shapes, and checks on it."""
