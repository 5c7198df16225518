"""Storage functions: the interface, and one module a family."""
