"""Helpers that know nothing of PARs or models."""
