"""What every layer shares: named particles, calling a potential, argument checks and versioned files."""
