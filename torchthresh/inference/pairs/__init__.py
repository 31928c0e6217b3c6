"""Maximum likelihood for two traits."""
