"""Our own interior-point solver, for models that are sums of simple functions of rows."""
