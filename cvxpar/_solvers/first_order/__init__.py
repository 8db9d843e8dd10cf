"""ADMM and the proximal gradient methods, and the polish that ends them."""
