"""Keep the results of an immutable object's methods."""

from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

Owner = TypeVar("Owner")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def cached_method(
    method: Callable[Concatenate[Owner, Arguments], Result],
) -> Callable[Concatenate[Owner, Arguments], Result]:
    """Like `functools.cached_property`, for a method: one result is kept for each set of arguments.

    The results live in the object's ``__dict__``, so they are pickled and freed with it. The method
    must depend on nothing but its arguments and the object's fields, which must never change. It
    may also be a plain function whose first argument is the object.
    """

    @wraps(method)
    def cached(self: Owner, /, *args: Arguments.args, **named: Arguments.kwargs) -> Result:
        results = vars(self).setdefault(f"_results_of_{method.__qualname__}", {})
        if (key := (*args, *named.items())) not in results:
            results[key] = method(self, *args, **named)
        return results[key]

    return cached
