"""Felsenstein's pruning. `topology`, `schedule` and `passes` serve every method, which is a `Rule` for them."""
