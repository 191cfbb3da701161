"""Function classes: the functions that the weights must balance."""
