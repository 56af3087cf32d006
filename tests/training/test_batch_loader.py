import itertools

import pytest
import torch

from bayes_svgd.training.loader import BatchLoader


def loader(rows=23, batch_size=5, seed=0, **keywords):
    numbers = torch.arange(rows)
    return BatchLoader((numbers[:, None] * torch.ones(3), numbers), batch_size, seed, **keywords)


def take(batches, count):
    taken = list(itertools.islice(batches, count))
    assert all(torch.equal(inputs[:, 0].long(), targets) for inputs, targets in taken)
    return [targets.tolist() for _, targets in taken]


@pytest.mark.parametrize(("rows", "batch_size"), [(23, 5), (1201, 2)])
def test_an_epoch_repeats_no_row_and_the_next_differs(rows, batch_size):
    batches = loader(rows, batch_size)
    first, second = (take(batches, rows // batch_size) for _ in range(2))
    for epoch in (first, second):
        assert len({row for batch in epoch for row in batch}) == rows - rows % batch_size
    assert first != second


def test_the_seed_alone_fixes_the_order():
    before = torch.get_rng_state()
    assert take(loader(), 9) == take(loader(), 9) != take(loader(seed=1), 9)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("served", [0, 1, 255, 256, 300, 600, 601])
def test_resumes_anywhere(tmp_path, served):
    unbroken, resumed = loader(1201, 2), loader(1201, 2, seed=9)
    take(unbroken, served)
    take(resumed, 3)
    torch.save(unbroken.state_dict(), tmp_path / "state.pt")
    resumed.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    assert take(resumed, 400) == take(unbroken, 400)


@pytest.mark.parametrize("batch_size", [5, None])
def test_weighted_ranks_add_up_to_one_process(batch_size):
    ranks = [loader(batch_size=batch_size, rank=rank, world_size=3) for rank in range(3)]
    for whole in take(loader(batch_size=batch_size), 10):
        parts = [take(rank, 1)[0] for rank in ranks]
        assert list(itertools.chain(*parts)) == whole
        means = [rank.weight * sum(part) / len(part) for rank, part in zip(ranks, parts, strict=True)]
        assert sum(means) / 3 == pytest.approx(sum(whole) / len(whole))


def test_a_large_batch_is_all_rows_in_order():
    assert take(loader(batch_size=99), 2) == [list(range(23))] * 2


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"batch_size": 0}, "got 0"),
        ({"batch_size": 2.5}, "got 2.5"),
        ({"rows": 0}, "at least one"),
        ({"rank": 2, "world_size": 2}, "rank=2"),
        ({"batch_size": 2, "world_size": 3}, "raise batch_size"),
    ],
)
def test_bad_arguments(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        loader(**keywords)


def test_a_foreign_state_is_refused():
    with pytest.raises(ValueError, match="from 24 rows"):
        loader().load_state_dict(loader(24).state_dict())
    with pytest.raises(ValueError, match="version 2"):
        loader().load_state_dict({"version": 2})
