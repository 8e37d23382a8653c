"""Shapes, and the model that is their sum: yields ≥ 0 times terms normalised over the range."""
