# A small CNN on MNIST, for scripts/train_mnist.py.
out: runs/mnist
methods: [single, ensemble, svgd, gb]
particles: 16
batch_size: 4
rows_per_step: 100
prior_sd: 1.0
bandwidth: median_log

# Chosen with --validation-rows 1000.
lrs: {single: 0.01, ensemble: 0.01, svgd: 0.01, gb: 0.01}
steps: {single: 800, ensemble: 800, svgd: 800, gb: 2400}

angles: [0, 15, 30, 45, 60, 75, 90]
timing_steps: 40
