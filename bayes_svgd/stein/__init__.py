"""The Stein direction phi: `torch_path` for any device and kernel, `fused` for the CPU.

phi(x) = sum over sources y of weight(y) [ k(x, y) grad F(y) - grad_y k(x, y) ]
"""
