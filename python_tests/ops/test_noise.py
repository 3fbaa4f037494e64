import pytest
import torch
from drdm_kernels import _native
from hypothesis import given, settings
from hypothesis import strategies as st

from drdm_fast import ops
from drdm_fast.ops.noise import philox, reference_noise

# Random123's known answers: counter, key and output.
KNOWN = [
    ([0] * 4, [0, 0], [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        [0xA4093822, 0x299F31D0],
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]


def draw(rows, cols, key):
    with ops.use_backend("native"):
        return ops.noise(torch.empty(rows, 1), cols, key)


@pytest.mark.parametrize(("counter", "key", "output"), KNOWN)
def test_known_answers(counter, key, output):
    seed = key[0] | key[1] << 32
    assert _native.philox(counter, seed) == output
    assert [int(word) for word in philox([torch.tensor(c) for c in counter], seed)] == output


@pytest.mark.parametrize(("jump", "fourth"), [(0.0, 3.0), (1.0, 1.0), (3**0.5, 3.0), (2.5, 6.25)])
def test_moments(instruction_set, jump, fourth):
    xi = draw(1000, 2000, ops.Key(7, jump=jump)).double()
    moments = [float((xi**power).mean()) for power in (1, 2, 3, 4)]
    assert moments == pytest.approx([0, 1, 0, fourth], abs=0.01 * fourth)
    for shift, axis in (1, 0), (1, 1), (2, 1), (4, 1):
        assert abs((xi * xi.roll(shift, axis)).mean()) < 0.004


def test_gaussian_distribution():
    xi = draw(100, 10000, ops.Key(3)).flatten().double().sort().values
    uniform = (torch.arange(len(xi)) + 0.5) / len(xi)
    assert (torch.special.ndtr(xi) - uniform).abs().max() < 1.95 / len(xi) ** 0.5  # KS at 0.1%


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    rows=st.integers(1, 9),
    cols=st.integers(1, 300),
    key=st.builds(
        ops.Key,
        seed=st.integers(0, 2**63 - 1),
        purpose=st.integers(0, 9),
        iteration=st.integers(0, 2**32 - 1),
        first_step=st.integers(0, 2**20),
        first_path=st.integers(0, 2**30),
        paths=st.integers(1, 5),
        mirror=st.booleans(),
        jump=st.sampled_from([0.0, 1.0, 1.7]),
    ),
)
def test_any_key_matches_the_reference(rows, cols, key):
    expected = reference_noise(torch.empty(rows, 1), cols, key)
    torch.testing.assert_close(draw(rows, cols, key), expected, atol=5e-6, rtol=0)


def test_a_shard_draws_its_part_of_the_whole():
    whole = draw(3 * 8, 50, ops.Key(1, paths=8)).view(3, 8, 50)
    part = draw(2 * 4, 37, ops.Key(1, first_step=1, first_path=4, paths=4)).view(2, 4, 37)
    assert torch.equal(part, whole[1:, 4:, :37])


def test_the_thread_count_changes_no_bit():
    before, results = torch.get_num_threads(), []
    try:
        for threads in 1, 3:
            torch.set_num_threads(threads)
            xi = draw(5, 20001, ops.Key(2))
            results.append((xi, ops.square_sine_sum(xi)))
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *results))


def test_a_row_of_a_million_does_not_repeat_and_is_summed_accurately():
    xi = ops.noise(torch.empty(2, 1), 2**20 + 3, ops.Key(seed=3, paths=2))
    assert abs(float(xi.var()) - 1) < 5e-3
    spectra = torch.fft.rfft(xi.double())
    lagged = torch.fft.irfft(spectra[:1] * spectra.conj(), xi.shape[1]) / xi.shape[1]
    lagged[0, 0] = 0  # Every other shift of a row is unrelated to both rows.
    assert lagged.abs().max() < 7e-3
    x, ones = xi + 3, torch.ones(4, xi.shape[1])
    sums = ops.project(x, 0 * ones[:1], ones[:1], ones, 4)[:, :1], ops.square_sum(x)
    for found, exact in zip(sums, (x.double(), x.double().square()), strict=True):
        torch.testing.assert_close(found.double(), exact.sum(1, True), rtol=5e-7, atol=0)
