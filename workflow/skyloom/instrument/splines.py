"""Quintic B-splines on a grid of theta and phi, summed over planes that go as cosines and sines of k psi.

``planes`` has the shape (theta, phi, planes), with ``MARGIN`` further nodes at each edge. The nodes are equally spaced,
from half a step below the pole and from phi = 0. After the plane of k = 0 come two for each of the other ``orders``.
``where`` has the rows theta, phi and psi, in radians, and a column for each sample.
"""

from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from skyloom.core.arrays import Array
from skyloom.core.compiled import inlined, kernel
from skyloom.core.trigonometry import cos_sin

MARGIN = 3
_TAPS = 2 * MARGIN
_PATCH_ARGUMENTS = ("flat", "first", "steps", "taps", "waves", "i", "value", "lanes")
_BLOCK = 256  # samples whose weights are found at once


def attenuation(radians_a_step: Array) -> Array:
    """What the splines do to a wave."""
    return np.sinc(radians_a_step / (2 * np.pi)) ** _TAPS


@kernel
def _weigh(
    shape: tuple[int, ...], orders: Array, where: Array, start: int, corners: Array, taps: Array, waves: Array
) -> int:
    """Fill in a block's first nodes, its weights in theta and phi, and those of the planes. Returns its length."""
    count, per_radian = min(_BLOCK, where.shape[1] - start), (shape[0] - _TAPS) / np.pi
    for axis in range(2):
        angles, first, weights = where[axis, start:], corners[axis], taps[axis]
        for i in range(count):
            # In steps from the first node of the margin, less the two nodes of a patch that lie behind.
            position = angles[i] * per_radian + (1.0 if axis else 0.5)
            node = min(max(np.floor(position), 0.0), shape[axis] - _TAPS)
            first[i] = node
            weights[2, i], weights[1, i], weights[0, i] = _three_taps(1 - (position - node))
            weights[3, i], weights[4, i], weights[5, i] = _three_taps(position - node)
    waves[0] = 1
    for number in range(1, len(orders)):
        k, psi, cosines, sines = float(orders[number]), where[2, start:], waves[2 * number - 1], waves[2 * number]
        for i in range(count):
            cosines[i], sines[i] = cos_sin(k * psi[i])
    return count


@inlined
def _three_taps(t: float) -> tuple[float, float, float]:
    """The weights of the three nodes ahead, a fraction t of a step past the last node."""
    near = 26 + t * (50 + t * (20 + t * (-20 + t * (-20 + t * 10))))
    middle = 1 + t * (5 + t * (10 + t * (10 + t * (5 - t * 5))))
    return near * (1 / 120), middle * (1 / 120), t * t * t * t * t * (1 / 120)


def _patch_code(adding: bool) -> Any:
    """Code for one sample's 6 by 6 nodes in ``lanes`` planes at once. numba's own loops would not be vectorised.

    The patch starts at ``flat[first]``; ``steps`` lead to its next row and column. ``_weigh`` has given ``taps``,
    and ``waves`` from the first of those planes on. It is read, or ``value`` is spread over it.
    """

    @intrinsic(prefer_literal=True)
    def patch(_: Any, flat: Any, first: Any, steps: Any, taps: Any, waves: Any, i: Any, value: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            given = dict(zip(_PATCH_ARGUMENTS, arguments, strict=True))
            types = dict(zip(_PATCH_ARGUMENTS, signature.args, strict=True))
            scalar, whole = context.get_value_type(flat.dtype), ir.IntType(32)
            vector, size = ir.VectorType(scalar, lanes.literal_value), flat.dtype.bitwidth // 8
            nodes, weights, factors = (
                context.make_array(types[name])(context, builder, given[name]).data
                for name in ("flat", "taps", "waves")
            )
            down, across = cgutils.unpack_tuple(builder, given["steps"])
            add, times = partial(builder.fadd, flags=["contract"]), partial(builder.fmul, flags=["contract"])

            def of_sample(array: Any, row: int) -> Any:
                return builder.load(builder.gep(array, [builder.add(given["i"], down.type(row * _BLOCK))]))

            def joined(values: list[Any]) -> Any:
                result = vector(ir.Undefined)
                for lane in range(vector.count):
                    result = builder.insert_element(result, values[lane % len(values)], whole(lane))
                return result

            in_theta, in_phi = ([joined([of_sample(weights, n + k)]) for k in range(_TAPS)] for n in (0, _TAPS))
            wave, total = joined([of_sample(factors, lane) for lane in range(vector.count)]), vector(None)
            for column in range(_TAPS):
                start = builder.add(given["first"], builder.mul(across, down.type(column)))
                part = times(times(wave, joined([given["value"]])), in_phi[column]) if adding else vector(None)
                for row in range(_TAPS):
                    place = builder.gep(nodes, [builder.add(start, builder.mul(down, down.type(row)))])
                    place = builder.bitcast(place, vector.as_pointer())
                    if adding:
                        builder.store(add(builder.load(place, align=size), times(in_theta[row], part)), place, size)
                    else:
                        part = add(part, times(in_theta[row], builder.load(place, align=size)))
                total = add(total, times(in_phi[column], part))
            total = times(total, wave)
            return reduce(add, (builder.extract_element(total, whole(lane)) for lane in range(vector.count)))

        return flat.dtype(flat, first, steps, taps, waves, i, flat.dtype, lanes), generate

    return patch


_read_patch, _add_patch = _patch_code(adding=False), _patch_code(adding=True)


@inlined
def _scratch(planes: Array) -> tuple[Array, Array, Array]:
    """Room for the ``corners``, ``taps`` and ``waves`` of ``_weigh``."""
    kind = planes.dtype
    return (
        np.empty((2, _BLOCK), np.int64),
        np.empty((2, _TAPS, _BLOCK), kind),
        np.empty((planes.shape[2], _BLOCK), kind),
    )


@kernel
def read_planes(planes: Array, orders: Array, where: Array) -> Array:
    """Each sample's sum of the planes, interpolated at theta and phi, times their cos k psi or sin k psi."""
    flat, depth, samples = planes.ravel(), planes.shape[2], np.zeros(where.shape[1], planes.dtype)
    steps, (corners, taps, waves) = (planes.shape[1] * depth, depth), _scratch(planes)
    for start in range(0, len(samples), _BLOCK):
        out, count = samples[start:], _weigh(planes.shape, orders, where, start, corners, taps, waves)
        plane = 0
        while plane < depth:
            lanes, own = _lanes(depth - plane), waves[plane:]
            for i in range(count):
                first = corners[0, i] * steps[0] + corners[1, i] * depth + plane
                if lanes == 4:
                    out[i] += _read_patch(flat, first, steps, taps, own, i, 0.0, 4)
                elif lanes == 2:
                    out[i] += _read_patch(flat, first, steps, taps, own, i, 0.0, 2)
                else:
                    out[i] += _read_patch(flat, first, steps, taps, own, i, 0.0, 1)
            plane += lanes
    return samples


@kernel
def spread_planes(planes: Array, orders: Array, where: Array, samples: Array) -> None:
    """Add the transpose of ``read_planes``."""
    flat, depth = planes.ravel(), planes.shape[2]
    steps, (corners, taps, waves) = (planes.shape[1] * depth, depth), _scratch(planes)
    for start in range(0, len(samples), _BLOCK):
        values, count = samples[start:], _weigh(planes.shape, orders, where, start, corners, taps, waves)
        plane = 0
        while plane < depth:
            lanes, own = _lanes(depth - plane), waves[plane:]
            for i in range(count):
                first = corners[0, i] * steps[0] + corners[1, i] * depth + plane
                if lanes == 4:
                    _add_patch(flat, first, steps, taps, own, i, values[i], 4)
                elif lanes == 2:
                    _add_patch(flat, first, steps, taps, own, i, values[i], 2)
                else:
                    _add_patch(flat, first, steps, taps, own, i, values[i], 1)
            plane += lanes


@inlined
def _lanes(planes_left: int) -> int:
    """How many planes one vector instruction takes. The callers branch on it, since it must be a literal there."""
    return 4 if planes_left >= 4 else min(planes_left, 2)
