"""Answers that need not be worked out twice while a sweep varies the data on fixed matrices.

From one point of a sweep to the next, most of what a device holds stays the same: its matrix, the
rows that read zero, and often every measurement. A step marked ``@remembered`` runs as written,
unless a :class:`Memory` is in use and has just seen the same arguments.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from ._types import Array, Sparse

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_in_use: ContextVar["Memory | None"] = ContextVar("memory", default=None)
#: Stands for an answer that is not in memory. None would not do, since it can be an answer.
_UNSEEN = object()


class Memory:
    """The answers of one trial, at its current point and the one before.

    The trial's matrices have been checked. They are made read-only, and known by their identity.
    What depends on a matrix alone lasts for the whole trial.
    """

    def __init__(self, matrices: Iterable[Sparse]) -> None:
        self.matrices = {id(matrix): matrix for matrix in matrices}
        for matrix in self.matrices.values():
            for array in (matrix.data, matrix.indices, matrix.indptr):
                array.flags.writeable = False
        self.lasting: dict[Hashable, Any] = {}
        self.current: dict[Hashable, Any] = {}
        self.previous: dict[Hashable, Any] = {}
        # The keys of read-only arrays, by identity. Holding the array keeps its id from reuse.
        self._keys: dict[int, tuple[Hashable, Array]] = {}

    def next_point(self) -> None:
        """Forget the answers that the last point did not ask for."""
        self.previous, self.current = self.current, {}
        self._keys.clear()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Within this block, and in this thread, remembered steps consult the memory."""
        token = _in_use.set(self)
        try:
            yield
        finally:
            _in_use.reset(token)

    def key(self, argument: Any) -> Hashable:
        """What stands for an argument. Anything unfamiliar gets a key that matches nothing."""
        identity = id(argument)
        if identity in self.matrices:
            return "matrix", identity
        if identity in self._keys:
            return self._keys[identity][0]
        if isinstance(argument, np.ndarray):
            key = argument.dtype, argument.shape, argument.tobytes()
            if argument.flags.owndata and not argument.flags.writeable:
                self._keys[identity] = key, argument
            return key
        if isinstance(argument, tuple):
            return tuple(map(self.key, argument))
        return argument if isinstance(argument, int | float) else object()


def is_checked(matrix: Any) -> bool:
    """Whether a matrix belongs to the memory in use, and so has been checked and cannot change."""
    memory = _in_use.get()
    return memory is not None and id(matrix) in memory.matrices


def remembered(step: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Mark a step whose answer depends on its arguments alone, and is never modified."""

    @wraps(step)
    def recall(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        memory = _in_use.get()
        if memory is None:
            return step(*arguments, **options)
        values = *arguments, *options.values()
        key = step, tuple(options), *map(memory.key, values)
        answers = memory.lasting if len(values) == 1 and is_checked(*values) else memory.current
        answer = answers.get(key, _UNSEEN)
        if answer is _UNSEEN:
            answer = memory.previous.get(key, _UNSEEN)
            if answer is _UNSEEN:
                answer = step(*arguments, **options)
                for part in answer if isinstance(answer, tuple) else [answer]:
                    if isinstance(part, np.ndarray):
                        part.flags.writeable = False
            answers[key] = answer
        return cast(Answer, answer)

    return recall
