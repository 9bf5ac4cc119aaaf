"""N = D + V E V^T against dense algebra, and on data with gaps."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import skyloom as sl
from arrays import NSIDE, Array
from hypothesis import given
from hypothesis import strategies as st
from skyloom.core.parallel import Team
from skyloom.mapmaking.sharing.cutting import cut_blocks
from skyloom.mapmaking.solver import MapMaker
from support import command, fits_values, record


@pytest.mark.parametrize(("seed", "stokes", "flagged"), [(0, "I", False), (1, "I", True), (2, "IQU", True)])
def test_map_is_within_a_per_cent_of_the_dense_optimum(seed, stokes, flagged):
    case = Array(seed, detectors=6, samples=400, stokes=stokes)
    case = case.flag() if flagged else case
    offset = case.stream(signal=lambda scan: case.signal(scan) + 1e6 * case.rng.standard_normal((6, 1)))
    best = case.dense_map()
    assert case.excess(case.mapped(offset, pointing="nearest"), best) < 0.01
    apart = case.stream().with_chunks(lambda c: replace(c, noise=c.noise.as_independent(c.sample_rate_hz)))
    assert case.excess(case.mapped(apart, pointing="nearest"), best) > 0.05


@pytest.mark.parametrize("pointing", ["nearest", "bilinear"])
def test_sigma_is_symmetric_and_positive(pointing):
    case = Array(3, detectors=4, samples=500, stokes="IQU").flag()
    maker = MapMaker.for_stream(case.stream(), case.settings(filter_length=200), Team(threads=2), pointing)
    vectors = case.rng.standard_normal((6, maker.unknowns.size))
    products = vectors @ np.transpose([maker.apply(x) for x in vectors])
    assert np.allclose(products, products.T, rtol=1e-9, atol=1e-9 * products.max())
    assert np.linalg.eigvalsh(products).min() > 0


def test_the_coarse_levels_know_the_modes():
    case = Array(4, detectors=16).flag()
    quick, plain = case.mapped(), case.mapped(preconditioner="diagonal")
    assert quick.iterations < 0.6 * plain.iterations
    assert case.excess(quick, plain) < 1e-6
    with pytest.raises(sl.Refusal, match="folded is not built for shared noise"):
        case.mapped(preconditioner="folded")


def test_a_long_gap_or_a_dead_detector_costs_only_that_detector():
    case = Array(5, chunks=2, samples=9000)
    without = case.mapped(replace(case.stream(), chunks=[c for c in case.stream().chunks if c.detector != "d1"]))
    for scan in case.scans:
        scan["flags"][1] = True
    assert case.excess(case.mapped(), without) < 1e-6
    for scan in case.scans:
        scan["flags"][1] = (np.arange(9000) > 2500) & (np.arange(9000) < 6000)
        scan["own"][1, 5000:] += 1e5  # it comes back at another level
    errors = [np.std(case.deep(found) - case.deep(case.sky)) for found in (case.mapped(), without)]
    assert errors[0] < 1.01 * errors[1]


def test_templates_are_fitted_beside_the_modes():
    case, ramp = Array(6), np.sin(np.arange(3000) / 7.0)
    stream = case.stream(signal=lambda scan: scan["sky"] + 30 * ramp).with_chunks(
        lambda c: replace(c, templates={"t": ramp})
    )
    result = case.mapped(stream, templates=["t"], tolerance=1e-9)
    assert np.allclose(list(result.amplitudes.values()), 30, atol=1e-4)
    assert np.abs(case.deep(result) - case.deep(case.sky)).max() < 1e-3


def test_files_hold_the_modes_and_ranks_agree():
    case = Array(7, stokes="IQU", smooth=True, sky_rms=50).flag()
    sl.write_stream("tod.h5", case.stream(), threads=1)
    alone = case.mapped(pointing="bilinear", tolerance=1e-9)
    for ranks in (2, 3):
        command(f"map tod.h5 --nside {NSIDE} --stokes IQU --tolerance 1e-9 --output {ranks}.fits", ranks=ranks)
        assert record(f"{ranks}.fits")["pointing"] == "bilinear"
        assert np.abs(case.deep(fits_values(f"{ranks}.fits", (0, 1, 2))) - case.deep(alone)).max() < 1e-4


@given(st.lists(st.lists(st.integers(0, 400), min_size=2, max_size=8), min_size=1, max_size=5), st.integers(20, 300))
def test_blocks_cover_the_data_and_never_span_a_long_gap(draws, longest):
    edges = [np.cumsum([own[0], *(15 + np.array(own[1:]))]).tolist() for own in draws]
    segments = [list(zip(own[::2], own[1::2], strict=False)) for own in edges]
    blocks = cut_blocks(segments, 15, longest)
    assert all(before[1] == after[0] for before, after in pairwise(blocks))
    for own in segments:
        assert blocks[0][0] <= own[0][0] < own[-1][1] <= blocks[-1][1]
        assert all(sum(start < hi and lo < stop for lo, hi in own) <= 1 for start, stop in blocks)
