"""Packing methods for another process, as they stand in this one."""

import functools
import io
import pickle
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from typing import Any

import cloudpickle

from .fingerprints import SHARED_GENERATOR, fingerprint, is_cached
from .trials import Method

_ADVICE = (
    "Pass workers=1 to run it in this process, or move what it uses into a module that the "
    "workers can import"
)


def pack(methods: Mapping[str, Method]) -> dict[str, bytes]:
    """Each method as bytes, by name."""
    return {name: _pack(name, method) for name, method in methods.items()}


def _pack(name: str, method: Method) -> bytes:
    """Pickle a method, with the contents of the user's modules if they can be pickled.

    A worker would otherwise import them from disk, or use what it imported before an edit.
    """
    found = fingerprint(method)
    if found.has_generator:
        warnings.warn(
            f"method {name!r} holds a random generator, and every trial will get a copy of it "
            "that repeats the same draws; give the method a parameter rng, and use that",
            stacklevel=2,
        )
    own = sorted(found.modules & sys.modules.keys())
    with suppress(Exception), ExitStack() as undo:
        for module in set(own) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[module])
            undo.callback(cloudpickle.unregister_pickle_by_value, sys.modules[module])
        return _dumps(method, _Pickler)
    try:
        content = _dumps(method, cloudpickle.Pickler)
    except Exception as error:
        raise TypeError(f"method {name!r} cannot be pickled: {error}. {_ADVICE}") from error
    warnings.warn(
        f"the modules of method {name!r} ({', '.join(own)}) cannot be pickled, so the workers run "
        "them as they are on disk; pass workers=1 to run them as they stand in this process",
        stacklevel=2,
    )
    return content


def unpack(packed: Mapping[str, bytes]) -> dict[str, Method]:
    """The methods again, by name."""
    methods = {}
    for name, content in packed.items():
        try:
            methods[name] = pickle.loads(content)
        except Exception as error:
            raise TypeError(f"a worker cannot load method {name!r}: {error}. {_ADVICE}") from error
    return methods


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """cloudpickle would send a cached function by its name, and NumPy's generator as a copy."""

    def reducer_override(self, thing: Any) -> Any:
        if is_cached(thing):
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        if thing is SHARED_GENERATOR:
            return _shared_generator, ()
        return super().reducer_override(thing)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _shared_generator() -> Any:
    return SHARED_GENERATOR


def _dumps(method: Method, pickler: type[pickle.Pickler]) -> bytes:
    pickler(content := io.BytesIO()).dump(method)
    return content.getvalue()
