"""What several tests, or tests and experiments, share. Most of it is independent of the package."""
