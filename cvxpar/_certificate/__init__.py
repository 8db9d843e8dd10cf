"""Judging a point: feasibility, stationarity and a bound. It imports no solver method."""
