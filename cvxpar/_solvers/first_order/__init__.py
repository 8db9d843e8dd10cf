"""The methods that take any PAR, and the choice among all methods."""
