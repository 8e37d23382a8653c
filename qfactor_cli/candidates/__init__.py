"""The standard shapes that `init` and the model's error choose from, and their binned fits."""
