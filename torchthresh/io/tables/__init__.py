"""Reading trait tables."""
