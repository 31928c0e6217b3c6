"""Many fits: on an executor, and with a journal."""
