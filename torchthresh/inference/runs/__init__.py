"""Many fits: on an executor, with a journal, and into a table."""
