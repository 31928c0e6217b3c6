"""Models of two traits."""
