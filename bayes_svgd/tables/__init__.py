"""Users' files into tensors. Import the module you need: this package loads nothing by itself."""
