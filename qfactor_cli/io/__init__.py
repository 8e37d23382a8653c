"""Reading users' files, evaluating expressions on them, and writing results."""
