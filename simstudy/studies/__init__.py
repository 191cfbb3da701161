"""Studies: their definition, and the plan of what is left to compute."""
