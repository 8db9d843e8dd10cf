"""Claims, the checks of witnesses, and the judge. Nothing here imports a solver."""
