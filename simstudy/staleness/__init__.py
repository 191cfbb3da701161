"""Which stored rows still hold, and what is left to compute."""
