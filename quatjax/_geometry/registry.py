"""The groups by the names that a `group` option takes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar

from quatjax._api.arguments import Argument, require_option
from quatjax._api.array_function import array_function
from quatjax._geometry.se2 import SE2
from quatjax._geometry.se3 import SE3
from quatjax._geometry.sim3 import SIM3
from quatjax._geometry.so3 import SO3

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
GroupName: TypeAlias = Literal["so3", "se2", "se3", "sim3"]
GROUPS = {"so3": SO3, "se2": SE2, "se3": SE3, "sim3": SIM3}


def on_any_group(
    label: str, name: str, layout: Literal["sequence", "free"], /, **rules: Argument
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """`array_function`, where the argument `name` holds elements of the option `group`."""

    def decorate(body: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        variants: dict[str, Callable[..., Any]] = {
            key: array_function(
                label, **{name: dataclasses.replace(group.element, layout=layout)}, **rules
            )(body)
            for key, group in GROUPS.items()
        }

        @functools.wraps(body)
        def public(*args: Any, **kwargs: Any) -> Any:
            group = kwargs.get("group", "so3")
            require_option(label, "group", group, GROUPS)
            return variants[group](*args, **kwargs)

        return public

    return decorate
