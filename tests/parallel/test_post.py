"""Rows sent to any process, straight or by relay, against indexing of the whole array."""

import numpy as np
import pytest

from srinv_mpi.parallel import Layout, ProcessGroup, post
from srinv_mpi.parallel.halo import Arrangement, RowExchange, fetch_rows
from tests.support import WORLD, uneven_rows

pytestmark = pytest.mark.mpi
N = 300


@pytest.fixture(params=["straight", "mixed", "relayed"])
def group(request, monkeypatch):
    if request.param != "straight":
        monkeypatch.setattr(post, "RADIX", 2)
        monkeypatch.setattr(post, "MOST_SMALL_PARTNERS", 1e-9)
        monkeypatch.setattr(post, "LARGE_BATCH", 30 if request.param == "mixed" else 10**6)
    return ProcessGroup()


@pytest.mark.parametrize("seed", range(4))
def test_rows_arrive_and_replies_return(group, seed):
    random, mine = np.random.default_rng(seed), uneven_rows(N, seed)
    destinations = random.choice(group.size, N, p=random.dirichlet(np.ones(group.size)))
    sent = post.Post(group, destinations[mine])
    arrived = sent.send(np.arange(N)[mine])
    assert sorted(arrived) == np.flatnonzero(destinations == group.index).tolist()
    replies = sent.reply(np.column_stack([arrived / 2, np.full(len(arrived), group.index)]))
    assert np.array_equal(replies, np.column_stack([np.arange(N) / 2, destinations])[mine])


@pytest.mark.parametrize("seed", range(4))
def test_a_halo_is_fetched_and_added_back(group, seed):
    random, mine = np.random.default_rng(seed), uneven_rows(N, seed)
    whole, layout = random.normal(size=(N, 3)), Layout.of_blocks(mine.stop - mine.start, group)
    wanted = [random.permutation(N)[: random.choice([0, 5, N])] for _ in range(group.size)]
    exchange = RowExchange(group, layout, wanted[group.index])
    copy = exchange.fetch(whole[mine])
    assert np.array_equal(copy, whole[wanted[group.index]])
    copies = np.bincount(np.concatenate(wanted), minlength=N)[:, None]
    np.testing.assert_allclose(exchange.add_back(copy), (copies * whole)[mine], rtol=1e-14)
    repeated = np.random.default_rng(group.index).integers(N, size=(7, 40))
    assert np.array_equal(fetch_rows(group, layout, repeated, whole[mine])[0], whole[repeated])
    shuffled = random.permutation(N)[uneven_rows(N, seed + 1)]
    order = Arrangement(group, layout, shuffled)
    assert np.array_equal(order.inward_transposed(whole[mine].T), whole[shuffled].T)
    assert np.array_equal(order.outward(whole[shuffled]), whole[mine])


@pytest.mark.skipif(WORLD.size == 1, reason="nothing is sent")
def test_a_failure_between_messages_is_raised_everywhere_at_the_end():
    group, done = ProcessGroup(), []
    with pytest.raises(ZeroDivisionError), group.in_steps() as attempt:
        attempt(lambda: 1 / (group.index - 1))
        done.append(group.shift(np.ones(1), 1, 1)[0])
        attempt(lambda: done.append(2))
    assert done == ([1] if group.index == 1 else [1, 2])
