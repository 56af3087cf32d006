"""The posteriors, reference values and contestants of compare_posteriors.py."""
