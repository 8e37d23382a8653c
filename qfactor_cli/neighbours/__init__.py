"""The metric, a k-d tree, and an exact search for each event's nearest neighbours."""
