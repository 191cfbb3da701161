"""Results made elsewhere, put in the form of this package's own."""
