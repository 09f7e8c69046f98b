"""Copies of the user's functions and exceptions, for a worker and from it. It needs no JAX."""

import copy
import inspect
import io
import pickle
from collections.abc import Iterable
from typing import Any

import cloudpickle

_DEPTH = 10  # of attributes and lists, within which one calculator may hold another
_REMEDY = (
    "For Atomistic, pass a function that makes the calculator, as in calculator=lambda: EMT(). "
    "For BlackBox, give a function that opens what it needs when it is called."
)


def parts(whole: Any) -> list:
    """The objects that are held in attributes and lists, such as the terms of a sum."""
    found: dict[int, Any] = {}
    level = [whole]
    for _ in range(_DEPTH):
        new = {id(part): part for part in level if id(part) not in found}
        found |= new
        level = [inner for part in new.values() for inner in _held_by(part)]
    return [part for part in found.values() if _has_attributes(part)]


def _has_attributes(value: Any) -> bool:
    return isinstance(getattr(value, "__dict__", None), dict) and not inspect.ismodule(value)


def _held_by(value: Any) -> Iterable:
    if isinstance(value, list | tuple):
        return value
    if inspect.ismethod(value):
        return [value.__self__]
    return vars(value).values() if _has_attributes(value) else ()


def _pickles(value: Any) -> bool:
    try:
        cloudpickle.dumps(value)
    except Exception:
        return False
    return True


def _handles(program: Any) -> set[int]:
    """The ids of what a calculator has opened on first use, and a copy of it will open again.

    Such an attribute is private, cannot be pickled, and is None in the class, as in tblite's.
    """
    return {
        id(value)
        for part in parts(program)
        for name, value in vars(part).items()
        if name.startswith("_") and getattr(type(part), name, True) is None and not _pickles(value)
    }


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, dropped: set[int]):
        super().__init__(file)
        self._dropped = dropped

    def reducer_override(self, value: Any) -> Any:
        return (type(None), ()) if id(value) in self._dropped else super().reducer_override(value)


def _uncopyable(error: Exception) -> TypeError:
    return TypeError(
        f"Each worker needs its own copy of your function or calculator, but copying it failed "
        f"({type(error).__name__}: {error}). {_REMEDY}"
    )


def pickled(program: Any) -> bytes:
    file = io.BytesIO()
    try:
        _Pickler(file, _handles(program)).dump(program)
    except Exception as error:
        raise _uncopyable(error) from error
    return file.getvalue()


def copied(program: Any) -> Any:
    """For a thread. Objects are copied, and plain functions are shared."""
    try:
        return copy.deepcopy(program, dict.fromkeys(_handles(program)))
    except (TypeError, pickle.PickleError) as error:
        raise _uncopyable(error) from error


def pickled_exception(error: Exception) -> bytes:
    """Pickle calls the class with `error.args`, which many a constructor does not take."""
    try:
        data = cloudpickle.dumps(error)
        if str(pickle.loads(data)) == str(error):
            return data
    except Exception:
        pass
    args = tuple(value if _pickles(value) else repr(value) for value in error.args)
    attributes = {name: value for name, value in vars(error).items() if _pickles(value)}
    return cloudpickle.dumps(Made(_exception, type(error), args, attributes))


def _exception(kind: type[Exception], args: tuple, attributes: dict) -> Exception:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error


class Made:
    """Stands for `make(*args)`, which is called wherever it is unpickled or copied."""

    __slots__ = ("_call",)

    def __init__(self, make: Any, *args: Any):
        self._call = make, args

    def __reduce__(self) -> tuple:
        return _call, self._call


def _call(make: Any, args: tuple) -> Any:
    return make(*args)
