"""The discrete problem: every PAR argument on a level."""
