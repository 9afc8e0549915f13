"""`tracks/unroll.py`, which explains the method, for single hits with like errors.

`hits` is padded by repeating each track's last hit, at least PADDING times. `steps` are the
filter's, with `real` filled in, and `errors` the variances along x, y and z.
"""

import math
from typing import Any

import numpy as np

from jaxtrack.estimate.native.compiling import LANES, fields, inlined, routine
from jaxtrack.estimate.native.elementary import exp, log
from jaxtrack.estimate.native.vectors import Vector, chord, dot, load, norm, plus, store, times
from jaxtrack.tracks.unroll import ANGLE_NOISE, FOLDED, STRIDE

PADDING = 2
# `pull` and `base` are of the step that ends at the hit. `_aim` puts the fields to a second use.
HIT = np.dtype(fields("pull") + fields("point base", 3))
FRAME = np.dtype(fields("slope", 2) + fields("tangent u v", 3))
CURVE = np.dtype(
    fields("start end", 1, np.int64)
    + fields("count lever total information doubts first_suspect")  # of the whole track
    + fields("lengths cosines spacing tension stretch excess cos sin")  # its smoothing and views
    + fields("least arc along")  # from here on, its state at the latest hit
    + fields("behind", 2)
    + fields("tangent heading u v", 3)
)


@routine
def project(hits: Any, errors: Vector, curve: Any, ends: Any, steps: Any) -> None:
    for lane in range(LANES):
        forward = np.sign(chord(hits[0], hits[1], lane)[2])
        for end in range(2):
            _begin(ends[end], lane, (0.0, 0.0, forward), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0))
    first = ends[0]
    for i in range(len(steps)):
        step, before, hit = steps[i], hits[max(i - 1, 0)], hits[i]
        for lane in range(LANES):
            step.rise[0, lane], step.rise[1, lane], depth = chord(before, hit, lane)
            step.length[lane] = abs(depth)
            step.variance[0, lane], step.variance[1, lane] = errors[:2]
            back = (depth * first.tangent[2, lane] <= 0) & (step.real[lane] > 0)
            curve.least[lane] = -1.0 if back else curve.least[lane]


@routine
def unroll(hits: Any, errors: Vector, views: int, curve: Any, ends: Any, steps: Any) -> None:
    """Fill in the steps but for their weights, and the frames at both ends."""
    noise = (errors[0] + errors[1] + errors[2]) / 3
    _pace(hits, noise, views, curve)
    _taut_string(hits, curve)
    for lane in range(LANES):
        first = plus(chord(hits[0], hits[1], lane), -1.0, load(hits[1].base, lane))
        x, y, z = tangent = times(1 / norm(first), first)
        sign = -1.0 if z < 0 else 1.0
        shear = 1 / (sign + z)
        u = 1 - sign * x * x * shear, -sign * x * y * shear, -sign * x
        for end in range(2):
            _begin(ends[end], lane, tangent, u, (-x * y * shear, sign - y * y * shear, -y))
        store(curve.heading, lane, tangent)
        store(hits[0].base, lane, (0.0, 0.0, 0.0))
    _bend(hits, errors, views, curve, ends[1], steps)
    if views == 2 and not errors[0] == errors[1] == errors[2]:
        _decorrelate(3 * noise, curve, ends, steps)


@inlined
def folds(curve: Any, lane: int) -> bool:
    return curve.least[lane] < FOLDED


@inlined
def _begin(frame: Any, lane: int, tangent: Vector, u: Vector, v: Vector) -> None:
    store(frame.tangent, lane, tangent)
    store(frame.u, lane, u)
    store(frame.v, lane, v)
    frame.slope[0, lane] = frame.slope[1, lane] = 0.0


@routine
def _pace(hits: Any, noise: float, views: int, curve: Any) -> None:
    for i in range(STRIDE, len(hits)):
        first, middle, last = hits[max(i - 2 * STRIDE, 0)], hits[i - STRIDE], hits[i]
        for lane in range(LANES):
            before, stride = chord(first, middle, lane), chord(middle, last, lane)
            length, real = norm(stride), i <= curve.count[lane]
            cosine = dot(stride, before) / (length * norm(before))
            curve.lengths[lane] += length if real else 0.0
            curve.cosines[lane] += cosine if real & (i >= 2 * STRIDE) else 0.0
    for lane in range(LANES):
        count = curve.count[lane]
        stride = curve.lengths[lane] / (count + 1 - STRIDE) + 1e-15
        alike = curve.cosines[lane] / (count + 1 - 2 * STRIDE)
        bending = max(-log(max(alike, 0.3)) - 3 * views * noise / stride**2, -0.01)
        short = norm(chord(hits[0], hits[len(hits) - 1], lane)) / count, 0.0
        long = stride / STRIDE, bending / (2 / 3 * STRIDE)
        spacing, bending = long if count >= 2 * STRIDE else short
        tension = exp(2 / 3 * log(noise / (2 * ANGLE_NOISE * spacing) ** 2))
        damping = 1 / math.sqrt(1 + 4 * tension) ** 3
        curve.spacing[lane], curve.tension[lane] = spacing, tension
        curve.stretch[lane] = exp(bending * tension * (2 + 6 * tension) * damping)
        curve.excess[lane] = views * noise * damping / spacing


@routine
def _taut_string(hits: Any, curve: Any) -> None:
    for lane in range(LANES):
        hits[-1].pull[lane] = 0.0
        store(hits[-1].base, lane, (0.0, 0.0, 0.0))
    for i in range(len(hits) - 2, 0, -1):
        _eliminate(hits[i - 1], hits[i], hits[i + 1], i, curve)


@routine
def _eliminate(before: Any, hit: Any, later: Any, i: int, curve: Any) -> None:
    for lane in range(LANES):
        tension = curve.tension[lane]
        pull = tension / (1 + tension * (2 - later.pull[lane]))
        kink = plus(chord(before, hit, lane), -1.0, chord(hit, later, lane))
        base = times(pull, plus(kink, 1.0, load(later.base, lane)))
        inner = i < curve.count[lane]
        hit.pull[lane] = pull if inner else 0.0
        store(hit.base, lane, base if inner else (0.0, 0.0, 0.0))


@routine
def _bend(hits: Any, errors: Vector, views: int, curve: Any, frame: Any, steps: Any) -> None:
    """Each stage works a hit ahead of the next, and so none waits for another's divisions."""
    explained = math.sqrt(3 * (errors[0] + errors[1] + errors[2]))
    uneven = not errors[0] == errors[1] == errors[2]
    _aim(hits[0], hits[1], 0, explained, curve)
    for i in range(len(steps)):
        _aim(hits[i + 1], hits[i + 2], i + 1, explained, curve)
        _turn_frame(hits[i], explained, curve, frame, steps[i])
        if uneven:
            _project_errors(errors, views, curve, steps[i])
        else:
            for lane in range(LANES):
                steps[i].variance[0, lane] = steps[i].variance[1, lane] = errors[0]


@routine
def _aim(hit: Any, later: Any, i: int, explained: float, curve: Any) -> None:
    """The length and direction of the curve's step from a hit replace its `pull` and `point`.

    The later hit's `base` becomes its offset from the curve.
    """
    for lane in range(LANES):
        offset, move = load(hit.base, lane), chord(hit, later, lane)
        next_offset = plus(load(later.base, lane), later.pull[lane], offset)
        onward = plus(plus(move, -1.0, next_offset), 1.0, offset)
        hit.pull[lane] = arc = norm(onward)
        tangent = times(1 / arc, onward) if i < curve.count[lane] else load(curve.tangent, lane)
        heading, spacing = load(curve.heading, lane), curve.spacing[lane]
        behind = dot(heading, move) < -3 * explained - 2 * spacing
        stalls = behind & (dot(heading, onward) < spacing / 2)
        curve.least[lane] = -1.0 if stalls else min(curve.least[lane], dot(heading, tangent))
        store(curve.heading, lane, times(0.5, plus(heading, 1.0, tangent)))
        store(curve.tangent, lane, tangent)
        store(hit.point, lane, tangent)
        store(later.base, lane, next_offset)


@routine
def _turn_frame(hit: Any, explained: float, curve: Any, frame: Any, step: Any) -> None:
    """At a hit, which completes the step that ends there."""
    for lane in range(LANES):
        offset, tangent = load(hit.base, lane), load(hit.point, lane)
        before = load(frame.tangent, lane)
        between, sum_ = plus(before, 1.0, tangent), max(1 + dot(before, tangent), 1e-3)
        inverse, to_angle = 1 / sum_, (16 + 22 * sum_) / (18 + 6 * sum_)
        along = dot(offset, between) / 2
        along -= min(max(along, -explained), explained)
        length = curve.arc[lane] * curve.stretch[lane] - curve.excess[lane] + along
        length = max(length - curve.along[lane], curve.arc[lane] / 10)
        step.length[lane], curve.arc[lane], curve.along[lane] = length, hit.pull[lane], along
        store(frame.tangent, lane, tangent)
        for view in range(2):
            axes, at_hit = (frame.v, curve.v) if view else (frame.u, curve.u)
            axis, slope = load(axes, lane), frame.slope[view, lane]
            tilt = dot(axis, tangent) * inverse
            middle, turn = plus(axis, -tilt / 2, between), tilt * to_angle
            across, corner = dot(offset, middle), turn * along / 2
            step.rise[view, lane] = slope * length + across + corner - curve.behind[view, lane]
            curve.behind[view, lane], frame.slope[view, lane] = across - corner, slope + turn
            store(axes, lane, plus(axis, -tilt, between))
            store(at_hit, lane, middle)


@routine
def _project_errors(errors: Vector, views: int, curve: Any, step: Any) -> None:
    """For now, the step's weight holds the covariance between the views."""
    for lane in range(LANES):
        u, v = load(curve.u, lane), load(curve.v, lane)
        step.variance[0, lane] = variance = _projected(errors, u, u)
        step.variance[1, lane] = _projected(errors, v, v) if views == 2 else variance
        step.weight[lane] = _projected(errors, u, v)


@inlined
def _projected(errors: Vector, u: Vector, v: Vector) -> float:
    return dot(errors, (u[0] * v[0], u[1] * v[1], u[2] * v[2]))


@routine
def _decorrelate(total_error: float, curve: Any, ends: Any, steps: Any) -> None:
    """Turn the views about each track, so that their errors are on the whole uncorrelated."""
    for i in range(len(steps)):
        step = steps[i]
        for lane in range(LANES):
            real = i <= curve.count[lane]
            curve.cos[lane] += step.variance[0, lane] - step.variance[1, lane] if real else 0.0
            curve.sin[lane] += 2 * step.weight[lane] if real else 0.0
    for lane in range(LANES):
        settled = curve.cos[lane] + 1e-7 * total_error * curve.count[lane]
        doubled = settled / math.sqrt(settled**2 + curve.sin[lane] ** 2)  # the cosine of twice it
        cos, sin = math.sqrt((1 + doubled) / 2), math.sqrt((1 - doubled) / 2)
        curve.cos[lane], curve.sin[lane] = cos, sin = cos, math.copysign(sin, curve.sin[lane])
        for end in range(2):
            frame = ends[end]
            u, v = load(frame.u, lane), load(frame.v, lane)
            store(frame.u, lane, plus(times(cos, u), sin, v))
            store(frame.v, lane, plus(times(cos, v), -sin, u))
            _turn(frame.slope, lane, cos, sin)
    for i in range(len(steps)):
        step = steps[i]
        for lane in range(LANES):
            cos, sin = curve.cos[lane], curve.sin[lane]
            _turn(step.rise, lane, cos, sin)
            excess = step.variance[0, lane] - step.variance[1, lane]
            moved = sin * (2 * cos * step.weight[lane] - sin * excess)
            step.variance[0, lane] += moved
            step.variance[1, lane] -= moved


@inlined
def _turn(pair: Any, lane: int, cos: float, sin: float) -> None:
    first, second = pair[0, lane], pair[1, lane]
    pair[0, lane], pair[1, lane] = cos * first + sin * second, cos * second - sin * first
