"""Parts of the neural network experiments, train_uci.py and train_mnist.py."""
