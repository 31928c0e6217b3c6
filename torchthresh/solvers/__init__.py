"""A solver joins a process and the tips' data to one numerical method. `choice` picks it."""
