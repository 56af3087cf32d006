# The paper's Figure 1, for scripts/paper_gaussian.py.
out: runs/paper-gaussian

# From the paper, but for n = 1,000.
dim: 5
particles: [100, 1000]
runs: [10, 10]
batch_size: 10
bandwidth: 1.0
step_rule: sgd
reference_draws: 1000

# The paper leaves these open.
offset: 2.0
scale: 2.0
steps: 400
vp_batch_size: 10
evaluations: 24
goal: 0.15  # about twice the MMD of 100 exact draws
grid: [0.5, 1, 2, 4, 8, 16, 32]
search_runs: [5, 5]
