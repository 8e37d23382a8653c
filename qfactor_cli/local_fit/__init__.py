"""Fitting the model to each event's neighbours: solvers, errors, fit quality and replicas."""
