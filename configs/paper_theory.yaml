# The rates of the paper's Theorem 1 and Corollaries 1 and 2, for scripts/paper_theory.py.
out: runs/paper-theory
dim: 5
bandwidth: 10.0  # fixed, as the theorems assume
vp_batch_size: 8
gb_batch_size: 2

# Against n, each sampler with the KT of its corollary.
vp_particles: [16, 32, 64, 128, 256]
gb_particles: [64, 256, 1024, 4096]

# Against KT, at one n.
budgets: [16, 64, 256, 1024]
fixed_particles: 1280

grid: [0.25, 0.5, 1, 2, 4, 8, 16, 32, 64]
search_runs: 8
runs: 20
