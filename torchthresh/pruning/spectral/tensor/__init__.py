"""Running a plan with tensor operations, on any device."""
