"""The ways to a potential's gradient: autograd, compiled, and native for linear models and small networks."""
