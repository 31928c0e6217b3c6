"""Running a plan with compiled loops."""
