"""The forms in which Covertype is published, read into arrays."""

from pathlib import Path

import numpy as np
import pandas as pd


def read_covertype(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Features [rows, 54] as float32, and cover types [rows] from 1 to 7."""
    if path.suffix == ".mat":
        from scipy.io import loadmat

        values = loadmat(path)["covtype"]
        features, labels = values[:, 1:], values[:, 0]
    elif "libsvm" in path.name:
        from sklearn.datasets import load_svmlight_file

        sparse, labels = load_svmlight_file(str(path), n_features=54)
        features = sparse.toarray()
    else:
        values = pd.read_csv(path, header=0 if path.suffix == ".csv" else None).to_numpy()
        features, labels = values[:, -55:-1], values[:, -1]
    return features.astype(np.float32), labels.astype(np.uint8)
