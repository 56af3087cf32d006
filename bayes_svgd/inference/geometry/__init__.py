"""Learnt coordinates z in which a posterior is close to N(0, I)."""
