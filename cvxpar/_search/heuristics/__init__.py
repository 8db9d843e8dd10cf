"""The searches that only offer points. A fault in one can cost no more than a good answer."""
