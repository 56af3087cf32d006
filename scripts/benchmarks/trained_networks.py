"""Six ordinarily trained networks, each as its last layer and the features that its body gives.

A classifier learns some of a data set's classes. The others, and a shifted copy of the test rows, are what
it has not seen.
"""

import gzip
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

Rows = tuple[Tensor, Tensor]
KNOWN_CLASSES = 7
TOPICS = ["computers", "definitions", "men-women", "politics", "science", "songs-poems", "work", "zippy"]
OTHER_TOPICS = ["food", "sports", "startrek"]


@dataclass
class Task:
    """`body_seconds` is the time of one pass over the training and validation rows."""

    head: nn.Linear
    training: Rows
    validation: Rows
    test: Rows
    unseen: dict[str, Tensor]
    body_seconds: float


def digits(data: Path, share: Path) -> Task:
    """A CNN on MNIST's digits 0 to 6. The shift is a rotation by 60 degrees."""
    from torchvision.transforms.functional import rotate

    images, labels = _images(data / "mnist/MNIST/raw", "train")
    parts, others = _split(images, labels, KNOWN_CLASSES, (2000, 1000, 2500))
    body = nn.Sequential(
        *(nn.Conv2d(1, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(16, 32, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(512, 96), nn.ReLU()),
    )
    head = nn.Linear(96, KNOWN_CLASSES)
    _train(nn.Sequential(body, head), parts[0], F.cross_entropy, epochs=30, lr=3e-3)
    return _task(body, head, parts, {"shifted": rotate(parts[2][0][:500], 60), "held-out classes": others})


def clothes(data: Path, share: Path) -> Task:
    """ResNet-18 on 7 classes of Fashion-MNIST, at 56 x 56 pixels. The shift is noise of sd 0.15."""
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file
    from torchvision.models import resnet18

    network = resnet18()
    network.load_state_dict(load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")))
    network.fc = nn.Identity()
    network.eval()

    def body(images: Tensor) -> Tensor:
        return network(F.interpolate((images - 0.45) / 0.225, 56, mode="bilinear").expand(-1, 3, -1, -1))

    images, labels = _images(share / "datasets/fashion-mnist", "t10k")
    parts, others = _split(images, labels, KNOWN_CLASSES, (2000, 700, 1500))
    noisy = (parts[2][0][:500] + 0.15 * torch.randn(500, 1, 28, 28)).clamp(0, 1)
    task = _task(body, nn.Linear(512, KNOWN_CLASSES), parts, {"shifted": noisy, "held-out classes": others})
    _train(task.head, task.training, F.cross_entropy, epochs=50, lr=3e-3)
    return task


def quotations(data: Path, share: Path) -> Task:
    """MiniLM on the first 24 tokens of fortune cookies, by topic. The shift spells each word backwards."""
    from transformers import AutoModel, AutoTokenizer

    name = "sentence-transformers/all-MiniLM-L6-v2"
    tokenizer, encoder = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name).eval()

    def body(texts: np.ndarray) -> Tensor:
        tokens = tokenizer(texts.tolist(), padding=True, truncation=True, max_length=24, return_tensors="pt")
        mask = tokens["attention_mask"][..., None]
        return (encoder(**tokens).last_hidden_state * mask).sum(1) / mask.sum(1)

    files = [(share / "games/fortunes" / topic).read_text("latin-1") for topic in TOPICS + OTHER_TOPICS]
    label_of = {
        text: label for label, file in enumerate(files) for text in file.split("\n%\n") if text.strip()
    }
    texts, labels = np.array(list(label_of), dtype=object), torch.tensor(list(label_of.values()))
    parts, others = _split(texts, labels, len(TOPICS), (2000, 700, 1500))
    backwards = np.array([" ".join(word[::-1] for word in text.split()) for text in parts[2][0][:500]])
    task = _task(body, nn.Linear(384, len(TOPICS)), parts, {"shifted": backwards, "held-out classes": others})
    _train(task.head, task.training, F.cross_entropy, epochs=50, lr=3e-3)
    return task


def forests(data: Path, share: Path) -> Task:
    """A 54-128-128 network on 5 of Covertype's 7 types. The shift is noise of sd 1 on the 10 measurements."""
    table = torch.from_numpy(np.loadtxt(data / "covertype/kaggle_train.csv", delimiter=",", skiprows=1))
    x, labels = table[:, 1:-1].float(), table[:, -1].long() - 1
    x[:, :10] = (x[:, :10] - x[:, :10].mean(0)) / x[:, :10].std(0)
    parts, others = _split(x, labels, 5, (4000, 1000, 2500))
    body, head = _two_layers(54, 128), nn.Linear(128, 5)
    _train(nn.Sequential(body, head), parts[0], F.cross_entropy, epochs=60, lr=3e-3)
    noisy = parts[2][0][:500] + F.pad(torch.randn(500, 10), (0, 44))
    return _task(body, head, parts, {"shifted": noisy, "held-out classes": others})


def concrete(data: Path, share: Path) -> Task:
    return _regression(data / "uci/concrete.txt", [600, 180, 250])


def power(data: Path, share: Path) -> Task:
    return _regression(data / "uci/power-plant.txt", [1000, 300, 1500])


TASKS = {task.__name__: task for task in (digits, clothes, quotations, concrete, forests, power)}


def _regression(path: Path, sizes: list[int]) -> Task:
    """Two layers of 100 units on a standardised table. The shift is noise of sd 1 on every input."""
    table = torch.from_numpy(np.loadtxt(path)).float()
    table = ((table - table.mean(0)) / table.std(0))[torch.randperm(len(table))]
    parts = [(rows[:, :-1], rows[:, -1:]) for rows in table[: sum(sizes)].split(sizes)]
    body, head = _two_layers(table.shape[1] - 1, 100), nn.Linear(100, 1)
    _train(nn.Sequential(body, head), parts[0], F.mse_loss, epochs=200, lr=3e-3)
    return _task(body, head, parts, {"shifted": parts[2][0] + torch.randn_like(parts[2][0])})


def _two_layers(inputs: int, width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU())


def _images(folder: Path, part: str) -> Rows:
    def read(name: str, header: int) -> Tensor:
        path = folder / f"{part}-{name}-ubyte"
        raw = path.read_bytes() if path.exists() else gzip.decompress(path.with_suffix(".gz").read_bytes())
        return torch.frombuffer(bytearray(raw[header:]), dtype=torch.uint8)

    return read("images-idx3", 16).view(-1, 1, 28, 28) / 255, read("labels-idx1", 8).long()


def _split(inputs: Any, labels: Tensor, classes: int, sizes: tuple[int, ...]) -> tuple[list[Any], Any]:
    """Random parts of the first `classes` classes, and up to 500 inputs of the others."""
    order = torch.randperm(len(labels))
    known, others = order[labels[order] < classes], order[labels[order] >= classes]
    parts = [(inputs[rows.numpy()], labels[rows]) for rows in known[: sum(sizes)].split(sizes)]
    return parts, inputs[others[:500].numpy()]


def _train(network: nn.Module, rows: Rows, loss: Callable[..., Tensor], epochs: int, lr: float) -> None:
    opt = torch.optim.Adam(network.parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, epochs)
    for _ in range(epochs):
        for batch in torch.randperm(len(rows[0])).split(64):
            opt.zero_grad()
            loss(network(rows[0][batch]), rows[1][batch]).backward()
            opt.step()
        schedule.step()


@torch.no_grad()
def _task(body: Callable[[Any], Tensor], head: nn.Linear, parts: list[Any], unseen: dict[str, Any]) -> Task:
    def features(inputs: Any) -> Tensor:
        return torch.cat([body(inputs[start : start + 256]) for start in range(0, len(inputs), 256)])

    started = time.process_time()
    training, validation = ((features(inputs), targets) for inputs, targets in parts[:2])
    seconds = time.process_time() - started
    test = features(parts[2][0]), parts[2][1]
    return Task(head, training, validation, test, {name: features(x) for name, x in unseen.items()}, seconds)
