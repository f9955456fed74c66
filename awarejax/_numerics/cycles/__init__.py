"""What a solution settles on: a steady state, a periodic orbit, a torus or chaos."""
