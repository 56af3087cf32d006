"""What `converged` means, and the causes that a warning names when a run is not."""
