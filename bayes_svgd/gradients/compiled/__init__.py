"""`compile=True`: a function as one compiled call, for as long as that is known to give its result."""
