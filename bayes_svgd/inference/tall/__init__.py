"""Sampling on many rows: chains run on a stand-in that reads few of them, and all rows judge the draws."""
