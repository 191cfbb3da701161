"""The answer to a study: who wins, what matters, where a method breaks, and what to check."""
