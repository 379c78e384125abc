"""The conventions that are tested alike on both frameworks, for one case of the catalogue.

Each `function` is the case's own, on NumPy arrays.
"""

import inspect

import numpy as np
import pytest
from jax.tree import leaves

from assertions import all_finite, close

BATCH = 4  # easily mistaken for the components
BAD = 1  # the element that is spoilt or padded
EXTREME_LENGTH = {"float32": 1e15, "float64": 1e145}
# With a derivative that is constant, or that chooses, no gradient was ever NaN.
LINEAR = {
    *("conjugate", "canonical", "from_xyzw", "to_xyzw", "left_matrix", "right_matrix"),
    *("to_su2", "from_su2", "pure", "hat", "ad", "vee", "unwrap", "se3.from_parts"),
    *("se2.from_parts", "sim3.from_parts", "se3.to_parts"),
    *("distributions.fisher.to_bingham", "distributions.fisher.from_bingham"),
}


def element(x, index, axis):
    return x if axis is None else np.asarray(x).take(index, axis)


def rotation_content(case, results):
    """The results, with the signs of the quaternions in them removed."""
    first, *rest = map(np.asarray, leaves(results))
    if not case.unit:
        return first, *rest
    signed = 8 if case.name == "se3.to_dual" else case.turn
    return (
        first[..., :1] * first[..., :signed],
        first[..., signed:],
        *rest[case.name == "swing_twist" :],
    )


def require_no_effect_of_length_and_sign(case, function, dtype):
    arguments = [x.astype(dtype) for x in case.batch(BATCH)]
    results = function(*arguments)
    if case.unit:
        close(np.linalg.norm(leaves(results)[0][..., : case.turn], axis=-1), 1, 1e-6)
    for factor in (1 / EXTREME_LENGTH[dtype], EXTREME_LENGTH[dtype], -1):
        changed = [x.copy() for x in arguments]
        for x, kind in zip(changed, case.kinds, strict=True):
            if kind.scaled and (factor > 0 or kind.signless):
                x[..., kind.scaled] *= factor
        content = (
            (lambda r: tuple(leaves(r)))
            if factor > 0
            else (lambda r: rotation_content(case, r))
        )
        for got, wanted in zip(content(function(*changed)), content(results), strict=True):
            close(
                np.asarray(got),
                np.asarray(wanted),
                3e-5 * np.abs(wanted).max(initial=1),
            )


def require_bad_values_to_spoil_their_own_element_alone(case, function):
    arguments = case.batch(BATCH)
    good = leaves(function(*arguments))
    for k, kind in enumerate(case.kinds):
        if kind.axis is None or case.name == "se3.from_parts":
            continue
        for value in (np.nan, 0) if kind.scaled else (np.nan,):
            spoilt = [x.copy() for x in arguments]
            part = (..., kind.scaled) if kind.scaled else ()
            np.moveaxis(spoilt[k], kind.axis, 0)[BAD, *part] = value
            results = leaves(function(*spoilt))
            for got, wanted in zip(results, good, strict=True):
                close(
                    element(got, [0, 2, 3], case.axis),
                    element(wanted, [0, 2, 3], case.axis),
                )
            bad = element(np.asarray(results[0]), BAD, case.axis)
            assert not bad.any() if bad.dtype == bool else np.isnan(bad).any()
            if case.unit and kind.scaled:
                assert np.isnan(bad[..., :4]).all()


def require_bad_arguments_to_be_named(case, function):
    arguments = case.batch(BATCH)
    names = list(inspect.signature(case.bound().func).parameters)
    for k, x in enumerate(arguments):
        misshapen = np.zeros((*x.shape[:-1], 11))
        wrong = {ValueError: misshapen, TypeError: x * 1j}
        if case.name == "from_su2":
            wrong[TypeError] = "text"
        if case.kinds[k].axis is None and names[k] == "t":
            del wrong[ValueError]  # a curve takes times of any shape
        for error, value in wrong.items():
            with pytest.raises(error, match=f"{case.name}: (?=.*`).*got"):
                function(*arguments[:k], value, *arguments[k + 1 :])
    for option in {"frame", "method", "shortest", "degrees", "seq", "degree"} & set(names):
        with pytest.raises(ValueError, match=f"{case.name}: `{option}`.*'other'"):
            function(*arguments, **{option: "other"})


def paddings(case):
    """Arguments whose element `BAD` is padded in one: all NaN, NaN in a place, or zero."""
    for k, kind in enumerate(case.kinds):
        for where, value in ((..., np.nan), (0, np.nan), (-1, np.nan), (..., 0)):
            if kind.axis is not None and (value or kind.scaled):
                arguments = case.batch(BATCH)
                element = np.moveaxis(arguments[k], kind.axis, 0)[BAD, ...]
                element.flat[where] = value
                yield k, where is ..., arguments


def shared_but(case, arguments, k):
    """All arguments but one, as one element that the batch shares."""
    return [
        x if j == k or kind.axis is None else x.take([0], kind.axis)
        for j, (x, kind) in enumerate(zip(arguments, case.kinds, strict=True))
    ]


def require_masked_rows_to_add_nothing(case, both, shared=()):
    """`both` maps arguments and a mask over the batch to the gradients and the results.

    When an argument whose place is in `shared` is padded, the batch shares all the others.
    """
    mask = np.arange(BATCH) != BAD
    for k, is_whole, padded in paddings(case):
        good = case.batch(BATCH)
        if k in shared:
            good, padded = (shared_but(case, x, k) for x in (good, padded))
        (wanted, _), (got, results) = both(good, mask), both(padded, mask)
        for x, y in zip(got, wanted, strict=True):
            all_finite(x)
            close(np.asarray(x), np.asarray(y), 1e-10 * max(1, np.abs(y).max()))
        assert not np.asarray(got[k]).take(BAD, case.kinds[k].axis).any()
        if is_whole and np.isnan(padded[k]).any():
            assert any(np.isnan(element(x, BAD, case.axis)).any() for x in leaves(results))
            unmasked = both(padded, np.ones(BATCH, bool))[0]
            assert case.name in LINEAR or any(np.isnan(x).any() for x in unmasked)
