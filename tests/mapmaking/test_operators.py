import healpy as hp
import numpy as np
import pytest
import skyloom as sl
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.linalg import circulant
from scipy.signal import fftconvolve
from skyloom.core.parallel import Team
from skyloom.mapmaking.blocks import BlockSolver, reciprocal_condition
from skyloom.mapmaking.preconditioners.reduced import Binning, merge_samples
from skyloom.mapmaking.signal.response import response_of, tangents_of
from skyloom.mapmaking.solver import MapMaker
from skyloom.mapmaking.weights.fft import convolver
from skyloom.mapmaking.weights.filter import noise_filter
from skyloom.maps.pixels import nested_to_ring
from support import pointing_matrix, scan, stream_of

laws = st.builds(sl.NoiseModel, net=st.floats(1e-6, 1e3), knee_hz=st.floats(0, 20), alpha=st.floats(-4, -0.1))


@given(laws, st.integers(1, 300))
def test_filter_is_positive_blind_to_a_constant_and_no_longer_than_asked(law, half):
    made = noise_filter(law, 10.0, half, 4096)
    taps = np.fft.irfft(made.response)
    assert made.response.min() >= -1e-15
    assert abs(taps.sum()) < 1e-13
    assert np.abs(taps[half + 1 : -half]).max() < 1e-13


def test_long_filter_is_the_inverse_spectrum_and_halves_at_the_knee():
    made = noise_filter(sl.NoiseModel(net=3, knee_hz=0.2, alpha=-1.5), 10.0, 8192, 1 << 16)
    assert made.at(np.array([0.02, 0.08, 0.005])) == pytest.approx([1 / 2, 8 / 9, 1 / 9], rel=1e-3)


def test_a_ragged_table_still_gives_a_positive_filter():
    table = tuple((f, 1e6 if 1 < f < 2 else 1.0) for f in np.linspace(0.1, 5, 50))
    assert noise_filter(sl.NoiseModel(net=1, table=table), 10.0, 16, 4096).response.min() > -1e-6


def taps_of(noise):
    return np.fft.irfft(noise.response, noise.fft_length)[: noise.half + 1 if noise.half else None]


def mirrored_convolution(taps, count):
    matrix = np.zeros((count, count))
    for lag in range(1 - len(taps), len(taps)):
        source = (np.arange(count) + lag) % (2 * count)
        np.add.at(matrix, (np.arange(count), np.minimum(source, 2 * count - 1 - source)), taps[abs(lag)])
    return matrix


@given(laws, st.integers(2, 300), st.integers(2, 700), st.sampled_from(["I", "IQU"]))
def test_sigma_and_right_hand_side_equal_the_dense_products(law, count, length, stokes):
    rng = np.random.default_rng(count)
    theta, phi, psi = scan(count, turn=13.1)
    signal = rng.standard_normal(count)
    stream = stream_of({"signal": signal, "theta": theta, "phi": phi, "psi": psi, "noise": law})
    maker = MapMaker.for_stream(stream, sl.MapSettings(nside=2, stokes=stokes, filter_length=length), Team())
    (noise,) = maker.equations.weights.filters.values()
    inverse = mirrored_convolution(taps_of(noise), count) / (10 * law.net**2)
    ring = nested_to_ring(2, maker.unknowns.pixels)
    columns = (ring[:, None] + 48 * np.arange(len(stokes))).ravel()
    p = pointing_matrix(2, theta, phi, psi if stokes == "IQU" else None)[:, columns]
    x, sky = rng.standard_normal(maker.unknowns.size), maker.unknowns.sky
    scale = (1e-12 if stokes == "I" else 1e-5) / law.net**2  # Q and U responses are single precision
    assert maker.apply(x)[sky] == pytest.approx(p.T @ inverse @ p @ x[sky], abs=scale)
    assert maker.right_hand_side(stream.chunks)[sky] == pytest.approx(p.T @ inverse @ signal, abs=scale)


@given(st.integers(3, 30), st.integers(0, 100))
def test_block_algebra_matches_lapack(count, seed):
    psi = np.random.default_rng(seed).uniform(0, np.pi, count)
    rows = np.array([np.ones(count), np.cos(2 * psi), np.sin(2 * psi)])
    matrix, upper = rows @ rows.T, np.triu_indices(3)
    solver, solved = BlockSolver(matrix[upper][None]), np.zeros(3)
    solver.solve(np.array([1.0, 2, 3]), solved)
    assert solved == pytest.approx(np.linalg.solve(matrix, [1, 2, 3]), rel=1e-6)
    assert solver.inverse(np.array([0]))[:, 0] == pytest.approx(np.linalg.inv(matrix)[upper], rel=1e-6)
    root = np.array([solver.root(np.eye(3)[[k]])[0] for k in range(3)]).T
    assert root.T @ root == pytest.approx(np.linalg.inv(matrix), rel=1e-6)
    assert solver.root(np.array([[1.0, 2, 3]]), transposed=True)[0] == pytest.approx(root.T @ [1, 2, 3], rel=1e-6)
    assert reciprocal_condition(matrix[upper][None])[0] == pytest.approx(1 / np.linalg.cond(matrix), abs=1e-7)


@given(st.lists(st.floats(-1e4, 1e4) | st.sampled_from(np.pi / 4 * np.arange(-8, 9)), min_size=1), st.floats(0, 1))
def test_packed_response_is_good_to_single_precision(angles, efficiency):
    psi = np.array(angles)
    expected = efficiency * np.c_[np.cos(2 * psi), np.sin(2 * psi)]
    assert response_of(tangents_of(psi), efficiency) == pytest.approx(expected, abs=3e-7)


@example(400_000, 512)  # several tiles
@given(st.integers(2, 400_000), st.sampled_from([2, 100, 1024, 4096, 20_000]))
def test_rows_fitted_to_any_length_make_one_convolution(count, length):
    signal, angles = np.random.default_rng(count).standard_normal(count), scan(count)
    stream = stream_of({"signal": signal, "theta": angles[0], "phi": angles[1]})
    maker = MapMaker.for_stream(stream, sl.MapSettings(nside=1, filter_length=length), Team())
    taps = taps_of(maker.equations.weights.filters[maker.pointing.tiles[0]])
    filtered = fftconvolve(np.pad(signal, len(taps) - 1, "symmetric"), np.r_[taps[:0:-1], taps], "valid") / 10
    if (count, length) == (400_000, 512):
        assert len(maker.pointing.tiles) > 3
    expected = np.bincount(hp.ang2pix(1, *angles[:2]), filtered, 12)[maker.unknowns.pixels]
    assert maker.right_hand_side(stream.chunks)[maker.unknowns.sky] == pytest.approx(expected, abs=1e-9)


@given(laws, st.sampled_from([1, 2, 8, 9, 32]), st.sampled_from([2, 45, 64, 198]))
def test_closed_rows_of_any_number_and_length_are_filtered_round_the_circle(law, count, length):
    noise, rows = noise_filter(law, 10.0, 0, length), np.random.default_rng(count).standard_normal((count, length))
    work = convolver(count, length, np.float64, tuned=False, paired=False)
    work.buffer[:, :, 0] = rows
    work.convolve(noise)
    assert work.buffer[:, :, 0] == pytest.approx(rows @ circulant(taps_of(noise)), abs=1e-12)


@given(st.integers(1, 3), st.integers(2, 60), st.integers(1, 8), st.booleans())
def test_merged_samples_count_each_cell_in_each_bin(rows, span, width, in_order):
    cells = np.random.default_rng(span).integers(0, 3, rows * span).astype(np.uint32)
    bins = np.tile(np.arange(span) * width // span, rows).astype(np.int32)
    binning = Binning(np.arange(rows + 1) * span, bins, width, span, in_order)
    merged = merge_samples(binning, cells, np.zeros((0, 2), np.float32), np.ones(1))
    expected, found = np.zeros((2, rows * width, 3))
    np.add.at(expected, (np.arange(len(bins)) // span * width + bins, cells), 1)
    np.add.at(found, (np.repeat(np.arange(rows * width), merged.sizes.ravel()), merged.cells), merged.sums[:, 0])
    assert np.array_equal(found, expected)
    assert np.array_equal(merged.counts.ravel(), expected.sum(axis=1))
