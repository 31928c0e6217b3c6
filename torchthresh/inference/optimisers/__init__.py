"""Ways to maximise a function. They know nothing of models."""
