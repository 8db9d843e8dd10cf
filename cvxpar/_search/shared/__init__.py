"""What the exact searches and the heuristics both work on."""
