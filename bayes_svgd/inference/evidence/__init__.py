"""The marginal likelihood, by bridge sampling between a posterior's draws and an approximation to it."""
