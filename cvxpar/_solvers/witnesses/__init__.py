"""Finding witnesses for the checks, which trust none of them."""
