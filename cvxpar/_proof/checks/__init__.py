"""Turning a witness into a bound that is valid whatever the witness."""
