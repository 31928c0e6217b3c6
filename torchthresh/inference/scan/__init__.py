"""One regression for each of thousands of candidates."""
