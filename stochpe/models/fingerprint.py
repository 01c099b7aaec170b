"""A checksum of a user's function, since every lambda has the same name.

It covers the function's code and the values that it uses: its defaults, what it closes over, and
the globals that it names. It is the same from one run of a program to the next.
"""

import hashlib
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from inspect import isclass, iscode, isfunction, ismethod, ismodule
from types import CodeType, FunctionType

import numpy as np

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
#: Objects within objects are followed this far.
_DEEPEST = 8


def fingerprint(function: object) -> str:
    """Return a short checksum of any callable."""
    checksum = hashlib.sha256()
    for piece in _pieces(function, set(), _DEEPEST):
        checksum.update(piece if isinstance(piece, bytes) else repr(piece).encode())
    return checksum.hexdigest()[:16]


def _pieces(value: object, seen: set[int], depth: int) -> Iterator[object]:
    """Yield the plain values within an object. `seen` are the ids of those that enclose it."""
    if isinstance(value, int | float | complex | str | bytes | np.generic | None):
        yield value
    elif isinstance(value, np.ndarray) and value.dtype.kind != "O":
        yield from (value.shape, value.tobytes())
    else:
        yield getattr(value, "__qualname__", None) or type(value).__qualname__
        if depth and id(value) not in seen:
            for part in _parts(value):
                yield from _pieces(part, seen | {id(value)}, depth - 1)


def _parts(value: object) -> list[object]:
    """Return what an object directly holds that could change what it computes."""
    if isfunction(value):
        return _parts_of_function(value)
    if iscode(value):
        return [value.co_code, *value.co_consts, *value.co_names]
    if ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return [*sorted(map(fingerprint, value))]
    if ismodule(value) or isclass(value):
        return [value.__name__]
    methods = [member for member in vars(type(value)).values() if isfunction(member)]
    attributes = getattr(value, "__dict__", {}).values()
    return [*methods, *attributes, getattr(value, "__wrapped__", None)]


def _parts_of_function(function: FunctionType) -> list[object]:
    """A library's own code and globals are not followed, but the values that it holds are."""
    held: list[object] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            held.append(cell.cell_contents)
        except ValueError:  # it has no value yet
            continue
    if function.__code__.co_filename.startswith(_LIBRARIES):
        return held
    names = [name for name in _names_in(function.__code__) if name in function.__globals__]
    return [function.__code__, *held, *(function.__globals__[name] for name in names)]


def _names_in(code: CodeType) -> list[str]:
    """Return the names that some code uses, with those of the functions that it defines."""
    inner = [name for nested in filter(iscode, code.co_consts) for name in _names_in(nested)]
    return [*code.co_names, *inner]
