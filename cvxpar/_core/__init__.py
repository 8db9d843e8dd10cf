"""PARs, and the flat model that holds them. Nothing here solves anything."""
