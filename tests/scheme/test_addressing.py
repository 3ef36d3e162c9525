"""Groups get addresses within the pool, and share them only with groups of nearly the same members."""

from collections import defaultdict
from itertools import combinations, product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedmr_spark.scheme.addressing import address_slot
from codedmr_spark.scheme.assignment import Design


def heard_over_needed(design, groups, pool):
    slots, audiences = [address_slot(design, group, pool) for group in groups], defaultdict(set)
    for slot, group in zip(slots, groups):
        audiences[slot].update(group)
    return sum(len(audiences[slot]) - 1 for slot in slots) / sum(len(group) - 1 for group in groups)


@pytest.mark.parametrize(
    ("servers", "pool", "most"), [(24, 2048, 1.0), (31, 2048, 1.4), (32, 2048, 1.45), (32, 1024, 2.2), (32, 128, 6.0)]
)
def test_hosts_hear_little_more_than_their_own_groups(servers, pool, most):
    groups = list(combinations(range(servers), 3))
    assert heard_over_needed(Design("combinatorial", servers, 2, 2), groups, pool) <= most


@pytest.mark.parametrize(("servers", "r", "pool", "most"), [(16, 8, 256, 1.0), (32, 4, 2048, 1.5)])
def test_groups_of_a_resolvable_design_share_with_their_neighbours(servers, r, pool, most):
    width = servers // r
    groups = list(product(*[range(row * width, (row + 1) * width) for row in range(r)]))
    assert heard_over_needed(Design("resolvable", servers, r, r), groups, pool) <= most


def test_smaller_groups_have_their_own_addresses_while_the_pool_lasts():
    groups = [group for size in (3, 4, 5) for group in combinations(range(8), size)]
    slots = [address_slot(Design("combinatorial", 8, 4, 4), group, len(groups)) for group in groups]
    assert sorted(slots) == list(range(len(groups)))


@given(data=st.data(), rows=st.integers(2, 4), width=st.integers(1, 4), pool=st.sampled_from([1, 2, 7, 64, 2048]))
@pytest.mark.parametrize("name", ["combinatorial", "resolvable"])
def test_any_members_in_any_order_get_one_address_of_the_pool(name, data, rows, width, pool):
    servers = rows * width + (name == "combinatorial")
    design = Design(name, servers, rows, rows)
    members = data.draw(st.lists(st.integers(0, servers - 1), min_size=2, unique=True))
    assert 0 <= address_slot(design, members, pool) == address_slot(design, members[::-1], pool) < pool
