"""Weight solvers, and the active-set kernel that they share with the lasso."""
