"""From weights to physics: yields, their errors, and the weighted likelihood."""
