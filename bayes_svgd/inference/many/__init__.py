"""One model on many small data sets, whose chains all run as one batch."""
