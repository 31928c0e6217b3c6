"""The public functions. Each builds a spec, runs an algorithm, and wraps what that gives as a result."""
