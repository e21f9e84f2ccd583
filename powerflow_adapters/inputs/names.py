"""Which of the study's names a heading or a cell stands for."""

from collections.abc import Iterable, Sequence

from powerflow_adapters.inputs.headings import key, stem
from powerflow_adapters.inputs.tables import Table
from powerflow_adapters.inputs.text import InputError


class Names:
    """The names of one `kind` of thing, such as "load". "Load.a", "load a" and "a" are alike."""

    def __init__(self, names: Iterable[str], kind: str) -> None:
        self._names, self._kind = dict.fromkeys(names), kind
        self._by_key: dict[str, list[str]] = {}
        self._by_bare: dict[str, list[str]] = {}
        for name in self._names:
            self._by_key.setdefault(key(name), []).append(name)
            self._by_bare.setdefault(self._bare(name), []).append(name)

    def _bare(self, text: str) -> str:
        return key(text).removeprefix(self._kind).removeprefix(".")

    def find(self, table: Table, text: str) -> str | None:
        """The name that a cell spells most closely, if any."""
        # Our own outputs have an apostrophe before a name that looks like a formula.
        for exact in (text[1:] if text.startswith("'") else text, text, text.strip()):
            if exact in self._names:
                return exact
        for spelling, index in ((key(text), self._by_key), (self._bare(text), self._by_bare)):
            found = index.get(spelling, []) if spelling else []
            if len(found) > 1:
                raise InputError(
                    f'{table.name}: "{text}" could be the {self._kind} "{found[0]}" or '
                    f'"{found[1]}". Spell it exactly.'
                )
            if found:
                return found[0]
        return None

    def columns(self, table: Table, among: Iterable[int]) -> dict[str, int]:
        """The column of each name that heads one, with or without a unit."""
        found: dict[str, int] = {}
        for column in among:
            heading = table.header[column]
            name = self.find(table, heading) or self.find(table, stem(heading))
            if name is not None and found.setdefault(name, column) != column:
                raise InputError(
                    f'{table.name}: columns "{table.header[found[name]]}" and "{heading}" could '
                    f'both be the {self._kind} "{name}". Rename one.'
                )
        return found


def some(names: Sequence[str]) -> str:
    """The first few names, in quotes."""
    more = f" and {len(names) - 6:,} more" if len(names) > 6 else ""
    return ", ".join(f'"{name[:40]}"' for name in names[:6]) + more
