"""The conventions that are tested alike on both frameworks, over the whole catalogue."""

import inspect

import numpy as np
import pytest
from jax.tree import leaves

from assertions import close
from catalogue import CASES

BATCH = 4  # easily mistaken for the components


def element(x, index, axis):
    return x if axis is None else np.take(x, index, axis)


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


class Rules:
    """A subclass gives the fixture `function`: the case's, on NumPy arrays."""

    @pytest.fixture(scope="class", params=CASES, ids=str)
    @classmethod
    def case(cls, request):
        return request.param

    def test_length_and_sign(self, case, function):
        arguments = [x.astype("float32") for x in case.batch(BATCH)]
        results = function(*arguments)
        if case.unit:
            close(np.linalg.norm(leaves(results)[0][..., : case.turn], axis=-1), 1, 1e-6)
        for factor in (1e-15, 1e15, -1):
            changed = [x.copy() for x in arguments]
            for x, kind in zip(changed, case.kinds, strict=True):
                if kind.scaled and (factor > 0 or kind.signless):
                    x[..., kind.scaled] *= factor
            content = (
                (lambda r: tuple(leaves(r)))
                if factor > 0
                else (lambda r: rotation_content(case, r))
            )
            for got, wanted in zip(
                content(function(*changed)), content(results), strict=True
            ):
                close(
                    np.asarray(got),
                    np.asarray(wanted),
                    3e-5 * np.abs(wanted).max(initial=1),
                )

    def test_bad_values_spoil_their_own_element_alone(self, case, function):
        arguments = case.batch(BATCH)
        good = leaves(function(*arguments))
        for k, kind in enumerate(case.kinds):
            if kind.axis is None or case.name == "se3.from_parts":
                continue
            for value in (np.nan, 0) if kind.scaled else (np.nan,):
                spoilt = [x.copy() for x in arguments]
                part = (..., kind.scaled) if kind.scaled else ()
                np.moveaxis(spoilt[k], kind.axis, 0)[1, *part] = value
                results = leaves(function(*spoilt))
                for got, wanted in zip(results, good, strict=True):
                    close(
                        element(got, [0, 2, 3], case.axis),
                        element(wanted, [0, 2, 3], case.axis),
                    )
                bad = element(np.asarray(results[0]), 1, case.axis)
                assert not bad.any() if bad.dtype == bool else np.isnan(bad).any()
                if case.unit and kind.scaled:
                    assert np.isnan(bad[..., :4]).all()

    def test_bad_arguments_are_named(self, case, function):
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
        for option in {"frame", "method", "shortest", "degrees", "seq", "degree"} & set(
            names
        ):
            with pytest.raises(ValueError, match=f"{case.name}: `{option}`.*'other'"):
                function(*arguments, **{option: "other"})
