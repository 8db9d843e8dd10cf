"""A problem as losses, PAR terms and constraints on one flat vector."""
