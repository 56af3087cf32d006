"""Models of transformers, peft and torch_geometric, built small from configs; and Accelerate."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import bayes_svgd as bs


def fit(model, inputs, targets, steps, lr=0.02):
    opt = bs.GBSVGD(model.parameters(), lr=lr, batch_size=2, step_rule="adam", kernel=bs.RBF("median_log"))
    for _ in range(steps):
        opt.zero_grad()
        model.potential(inputs, targets, opt.batch).sum().backward()
        opt.step()


def assert_potential_is_cross_entropy(model, inputs, targets, logits_of):
    chosen = torch.tensor([2, 0])
    values = model.potential(inputs, targets, chosen) - model.prior_potential(chosen)
    values.sum().backward()
    for value, i in zip(values, chosen.tolist(), strict=True):
        module = model.particle(i)
        expected = F.cross_entropy(logits_of(module).flatten(0, -2), targets.flatten(), reduction="sum")
        expected.backward()
        torch.testing.assert_close(value, expected, atol=1e-3, rtol=1e-4)
        for name, stacked in model.module.named_parameters():
            torch.testing.assert_close(stacked.grad[i], module.get_parameter(name).grad, atol=1e-4, rtol=1e-3)


@pytest.fixture(scope="module")
def pretrained():
    """A tiny BERT that has learnt whether a sequence starts with an even token, and its padded batch."""
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=8, max_position_embeddings=8, **sizes)
    net, tokens = transformers.BertForSequenceClassification(config).eval(), torch.randint(8, (300, 6))
    mask = torch.arange(6) < torch.randint(2, 7, (300, 1))
    batch, labels = (
        transformers.BatchEncoding({"input_ids": tokens, "attention_mask": mask.long()}),
        tokens[:, 0] % 2,
    )
    opt = torch.optim.Adam(net.parameters(), 0.01)
    for _ in range(40):
        opt.zero_grad()
        net(**batch, labels=labels).loss.backward()
        opt.step()
    net.zero_grad()
    return net, batch, labels


ADAPTERS = {
    "lora": lambda peft: peft.LoraConfig(r=2, target_modules=["query", "value"], task_type="SEQ_CLS"),
    "lora of rank 4": lambda peft: peft.LoraConfig(r=4, target_modules=["query", "word_embeddings"]),
    "dora": lambda peft: peft.LoraConfig(r=2, target_modules=["value"], use_dora=True),
    "pissa": lambda peft: peft.LoraConfig(r=2, target_modules=["value"], init_lora_weights="pissa"),
    "ia3": lambda peft: peft.IA3Config(task_type="SEQ_CLS"),
    "loha": lambda peft: peft.LoHaConfig(r=2, target_modules=["value"]),
}


@pytest.mark.parametrize("config", ADAPTERS.values(), ids=ADAPTERS)
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_peft_adapters_start_at_the_pretrained_model(pretrained, config):
    peft, (net, batch, labels) = pytest.importorskip("peft"), pretrained
    adapted = peft.get_peft_model(copy.deepcopy(net), config(peft)).eval()
    model = bs.ParticleModule(
        adapted, 3, output="logits", likelihood=bs.CategoricalLikelihood(), num_data=300
    )
    torch.testing.assert_close(model(batch), net(**batch).logits.expand(3, -1, -1), atol=0.02, rtol=0)
    assert (model.predict_proba(batch).argmax(1) == labels).all()
    assert_potential_is_cross_entropy(model, batch, labels, lambda module: module(**batch).logits)


@pytest.mark.parametrize("kind", ["PromptTuningConfig", "PromptEncoderConfig", "PrefixTuningConfig"])
def test_peft_prompts_start_at_their_trained_weights(pretrained, kind):
    peft = pytest.importorskip("peft")
    config = getattr(peft, kind)(num_virtual_tokens=2, task_type="SEQ_CLS")
    adapted = peft.get_peft_model(copy.deepcopy(pretrained[0]), config).eval()
    for name, rows in bs.ParticleModule(adapted, 3, output="logits").module.named_parameters():
        torch.testing.assert_close(rows[1], adapted.get_parameter(name), atol=0.01, rtol=0)


@pytest.mark.parametrize("kind", ["lora", "pissa", "ia3"])
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_adapters_leave_their_start_for_a_new_task(pretrained, kind):
    peft, (net, batch, labels) = pytest.importorskip("peft"), pretrained
    adapted = peft.get_peft_model(copy.deepcopy(net), ADAPTERS[kind](peft)).eval()
    model = bs.ParticleModule(adapted, 4, output="logits", likelihood=bs.CategoricalLikelihood(), num_data=60)
    batch, opposite = {name: values[:60] for name, values in batch.items()}, 1 - labels[:60]
    fit(model, batch, opposite, 70, lr=0.05)
    assert (model.predict_proba(batch).argmax(1) == opposite).float().mean() > 0.9


@pytest.mark.parametrize("checkpointing", [None, {"use_reentrant": True}, {"use_reentrant": False}], ids=str)
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_a_language_model_with_padding_and_gradient_checkpointing(checkpointing):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
    net = transformers.LlamaForCausalLM(
        transformers.LlamaConfig(vocab_size=5, tie_word_embeddings=True, **sizes)
    )
    if checkpointing:
        net.gradient_checkpointing_enable(checkpointing)
    likelihood = bs.CategoricalLikelihood(dim=-1)
    model = bs.ParticleModule(net, 3, output="logits", likelihood=likelihood, num_data=3, jitter=0.1)
    batch, labels = {"input_ids": torch.randint(5, (3, 5))}, torch.randint(5, (3, 5))
    labels[:, -2:] = -100
    assert_potential_is_cross_entropy(model, batch, labels, lambda module: module(**batch).logits)


@pytest.mark.parametrize("layer", ["GCNConv", "GATConv", "SAGEConv"])
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_a_graph_network_learns_from_some_labelled_nodes(layer):
    geometric = pytest.importorskip("torch_geometric")
    communities = torch.arange(300) % 2
    edges = torch.randint(150, (2, 3000)) * 2 + torch.randint(2, (3000,))
    graph = (torch.randn(300, 3) + communities[:, None] - 0.5, edges)
    conv = getattr(geometric.nn, layer)
    net = geometric.nn.Sequential(
        "x, edges", [(conv(3, 4), "x, edges -> x"), nn.ReLU(), (conv(4, 2), "x, edges -> x")]
    )
    model = bs.ParticleModule(net, 4, likelihood=bs.CategoricalLikelihood(), num_data=300)
    labels = communities.masked_fill(torch.arange(300) >= 60, -100)
    assert_potential_is_cross_entropy(model, graph, labels, lambda module: module(*graph))
    fit(model, graph, labels, 40, lr=0.05)
    probabilities = model.predict_proba(graph)
    torch.testing.assert_close(probabilities, model(graph).softmax(-1).mean(0))
    assert (probabilities.argmax(1) == communities)[60:].float().mean() > 0.9


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_a_batch_of_graphs_gives_a_row_a_graph():
    geometric = pytest.importorskip("torch_geometric")

    class Pooled(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv = geometric.nn.GCNConv(3, 1)

        def forward(self, data):
            return geometric.nn.global_mean_pool(self.conv(data.x, data.edge_index), data.batch)

    graphs = [geometric.data.Data(torch.randn(70, 3), torch.randint(70, (2, 99))) for _ in range(5)]
    batch = geometric.data.Batch.from_data_list(graphs)
    model = bs.ParticleModule(Pooled(), 4, likelihood=bs.GaussianLikelihood(), num_data=5)
    torch.testing.assert_close(model.predict(batch).mean, sum(model.particle(i)(batch) for i in range(4)) / 4)
    assert model.log_likelihood(batch, torch.ones(5), per_row=True).shape == (5,)


def test_accelerate_takes_the_steps_of_a_plain_loop():
    accelerator = pytest.importorskip("accelerate").Accelerator(cpu=True)
    x, y = torch.randn(8, 2), torch.randn(8)
    plain = bs.ParticleModule(nn.Linear(2, 1), 4, likelihood=bs.GaussianLikelihood(), num_data=8)
    twin = copy.deepcopy(plain)
    own, sampler = (bs.GBSVGD(each.parameters(), batch_size=2, seed=0) for each in (plain, twin))
    model, opt = accelerator.prepare(twin, sampler)
    for _ in range(3):
        own.zero_grad()
        plain.potential(x, y, own.batch).sum().backward()
        own.step()
        opt.zero_grad()
        accelerator.backward(model(x, targets=y, particles=sampler.batch).sum())
        opt.step()
    torch.testing.assert_close(twin.state_dict(), plain.state_dict(), rtol=0, atol=0)
