"""Finding the greatest likelihood. `maximise` is the way in."""
