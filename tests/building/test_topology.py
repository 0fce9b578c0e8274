import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space

from seqcal import InputError, Topology

ZONES, BOUNDARIES = list("ABCDEF"), ["Atm", "supply"]
openings = st.lists(
    st.tuples(st.sampled_from(ZONES), st.sampled_from(ZONES + BOUNDARIES), st.sampled_from([1, -1]))
    .filter(lambda drawn: drawn[0] != drawn[1])
    .map(lambda drawn: drawn[:2][:: drawn[2]]),
    min_size=1,
    max_size=12,
)


def incidence(pairs):
    return np.array([[(b == zone) - (a == zone) for a, b in pairs] for zone in ZONES])


@given(openings)
def test_free_flows_span_exactly_the_flows_that_balance(pairs):
    topology, basis = Topology(ZONES, BOUNDARIES, pairs), null_space(incidence(pairs))
    assert len(topology.free) == basis.shape[1]
    flows = topology.flows(np.eye(len(topology.free)))
    assert not (flows @ incidence(pairs).T).any()
    assert (flows[:, list(topology.free)] == np.eye(len(topology.free))).all()
    assert topology.causes == [set(np.array(topology.free)[each != 0]) for each in flows.T]


@settings(max_examples=80)
@given(openings, st.data())
def test_a_choice_is_kept_if_it_is_a_basis_and_never_changed_silently(pairs, data):
    chosen = sorted(data.draw(st.sets(st.integers(0, len(pairs) - 1), min_size=1, max_size=5)))
    basis = null_space(incidence(pairs))
    rank = np.linalg.matrix_rank(basis[chosen], tol=1e-8) if basis.size else 0
    try:
        free, message = Topology(ZONES, BOUNDARIES, pairs, chosen).free, ""
    except InputError as error:
        free, message = (), str(error)
    if rank == len(chosen) == basis.shape[1]:
        assert list(free) == chosen
    elif rank < len(chosen):
        assert "free flows" in message
    else:  # a part of the building in which none is given gets its own
        assert "too few" in message or (set(chosen) < set(free) and len(free) == basis.shape[1])


def test_left_alone_it_frees_openings_to_the_outside():
    assert Topology("AB", ["Atm"], [("A", "B"), ("Atm", "A"), ("B", "Atm")]).free == (1,)


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        (("A", "A"), "A->A must join"),
        (("Atm", "supply"), "must join"),
        (("A", "atm"), "mean 'Atm'"),
    ],
)
def test_wrong_ends(pair, message):
    with pytest.raises(InputError, match=message):
        Topology(ZONES, BOUNDARIES, [pair])
