# The Covertype experiment of Das & Nagaraj (2023). These are the built-in defaults.
#   python scripts/train_covertype.py --config configs/covertype.yaml --data FILE
# Add --print-config to see every setting. Steps, minibatch and lr are left out here, so that they
# follow the sampler.
preset: covertype
sampler: gb
particles: 100
kernel: laplace
bandwidth: 1.0
step_rule: adagrad_momentum
seed: 0
