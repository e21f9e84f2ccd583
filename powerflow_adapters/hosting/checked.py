"""Search on a backend's quick replica, and let the backend itself check each answer."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import cast

from powerflow_adapters.backends.control_rules import HasReplica
from powerflow_adapters.backends.protocol import HasControls
from powerflow_adapters.hosting.question import Question
from powerflow_adapters.hosting.search import Disagreement, Search
from powerflow_adapters.results.capacities import Capacity


class CheckedSearch:
    """Where the two disagree, or there is no replica, the backend does the whole search."""

    def __init__(self, question: Question) -> None:
        self._question, self._direct = question, Search(question)

    def without_new_site(self) -> Capacity | None:
        """What every bus gets if some step is unsafe as the feeder is."""
        with self._restored():
            if self._quick is not None and self._quick.without_new_site() is None:
                return None
        return self._direct.without_new_site()

    def capacity(self, bus: str) -> Capacity:
        """At a feeder that is safe without the new site."""
        with self._restored(), suppress(Disagreement):
            if self._quick is not None:
                return self._quick.capacity(bus)
        return self._direct.capacity(bus)

    @contextmanager
    def _restored(self) -> Iterator[None]:
        """A replica moves its backend's controls, and workers start from where those stand."""
        backend = self._question.backend
        if not isinstance(backend, HasReplica):
            yield
            return
        controls = cast(HasControls, backend)
        start = controls.positions()
        try:
            yield
        finally:
            controls.set_positions(start)

    @cached_property
    def _quick(self) -> Search | None:
        question, backend = self._question, self._question.backend
        if question.settings.controls != "settle" or not isinstance(backend, HasReplica):
            return None
        if (replica := backend.replica()) is None:
            return None
        return Search(replace(question, backend=replica), judge=question)
