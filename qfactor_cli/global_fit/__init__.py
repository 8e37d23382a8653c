"""The whole sample at once: global and smooth parameters, their sQ, and the test of the model."""
