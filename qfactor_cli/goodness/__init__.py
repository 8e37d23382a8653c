"""The test of the model against the data, and the diagnosis when it fails."""
