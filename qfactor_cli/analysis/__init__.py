"""From weights to physics: yields, fitted observables, diagnostics and their pictures."""
