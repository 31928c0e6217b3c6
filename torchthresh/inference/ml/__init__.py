"""Maximum likelihood for one trait on one tree."""
