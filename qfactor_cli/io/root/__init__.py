"""The readers of ROOT files. They import uproot, so import them only when needed."""
