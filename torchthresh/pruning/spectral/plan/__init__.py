"""Planning, on the host and with no gradient: `boxes`, then `analysis`, then `grids`. `planner` runs them."""
