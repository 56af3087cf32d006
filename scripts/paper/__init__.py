"""What the three paper_*.py experiments share."""
