# A small CNN on MNIST, for scripts/train_mnist.py.
out: runs/mnist
methods: [single, ensemble, svgd, gb, noisy]
particles: 16
batch_size: 4
rows_per_step: 100
bandwidth: median_log

# Chosen by NLL with --validation-rows.
lrs: {single: 0.01, ensemble: 0.02, svgd: 0.02, gb: 0.01}
prior_sds: {single: 0.3, ensemble: 1.0, svgd: 1.0, gb: 1.0}
steps: {single: 800, ensemble: 800, svgd: 800, gb: 1600}
noisy_prior_sd: 0.3
data_weight: 10

angles: [0, 15, 30, 45, 60, 75, 90]
timing_steps: 40
