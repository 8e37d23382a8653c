"""Where results may go, writing them, and reading them back."""
