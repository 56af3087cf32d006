"""Covertype and the demo's data. Import the module you need: this package loads nothing by itself."""
