"""Buses and nodes by the names that users give them, for any backend."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral

from powerflow_adapters.backends.protocol import Backend, FeederError, Layout


def layout_of(backend: Backend) -> Layout:
    """The backend's own layout, or else the little that its nodes' names tell."""
    # isinstance on a runtime protocol is slow, and this is called for every name.
    if callable(describe := getattr(backend, "layout", None)):
        return describe()
    return Layout(bus_of_node=tuple(_split_phases(node)[0] for node in backend.nodes))


def find_bus(backend: Backend, name: str | int) -> str:
    """The backend's own spelling of a bus, with any phases kept: "SourceBus.1" is "sourcebus.1".

    Raises:
        FeederError: If there is no such bus or phase, or several fit.
    """
    layout = layout_of(backend)
    bus, phases = _resolve(backend, layout, name)
    if phases:
        _nodes_on(backend, layout, bus, phases)
    return ".".join([bus, *phases])


def find_nodes(backend: Backend, name: str | int) -> list[int]:
    """The positions in `backend.nodes` of one node, or of all nodes of a bus.

    Raises:
        FeederError: If there is no such bus or phase, or several fit.
    """
    layout = layout_of(backend)
    bus, phases = _resolve(backend, layout, name)
    return _nodes_on(backend, layout, bus, phases)


def listed(names: Sequence[object], *, most: int = 6, last: str = "and") -> str:
    """Names in quotes for a message, cut short if there are many."""
    quoted = [f'"{name}"' for name in names[:most]]
    if len(names) > most:
        quoted.append(f"{len(names) - most:,} more")
    return f"{', '.join(quoted[:-1])} {last} {quoted[-1]}" if len(quoted) > 1 else "".join(quoted)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence, with its leading space, that offers the closest known names; or nothing."""
    spelling = {each.casefold(): each for each in known}
    close = difflib.get_close_matches(name.casefold(), spelling, n=3)
    return (
        f" Did you mean {listed([spelling[each] for each in close], last='or')}?" if close else ""
    )


def split_aliases(
    named: Mapping[str, Sequence[str]], buses: Sequence[str], unusable: dict[str, str]
) -> tuple[dict[str, str], dict[str, Sequence[str]], list[str]]:
    """Sort the names of numbered buses into a layout's `aliases`, `shared_names` and `notes`.

    The names of buses in `unusable` are added to it.
    """
    numbers = {*buses, *unusable}
    aliases: dict[str, str] = {}
    shared: dict[str, Sequence[str]] = {}
    shadowed = []
    for name, owners in named.items():
        usable = [bus for bus in owners if bus not in unusable]
        if name in numbers:
            shadowed += [name] if list(owners) != [name] else []
        elif name and len(usable) == 1:
            aliases[name] = usable[0]
        elif name and usable:
            shared[name.casefold()] = usable
        elif name:
            unusable[name.casefold()] = unusable[owners[0]]
    note = (
        f"The bus name {listed(shadowed, most=3)} is also the number of another bus. "
        "A number always means the bus with that index or number."
    )
    return aliases, shared, [note] if shadowed else []


def _split_phases(name: str) -> tuple[str, list[str]]:
    bus, *phases = name.split(".")
    return (bus, phases) if all(phase.isdecimal() for phase in phases) else (name, [])


def _resolve(backend: Backend, layout: Layout, name: str | int) -> tuple[str, list[str]]:
    if isinstance(name, bool) or not isinstance(name, str | Integral):
        raise FeederError(f'bus {name!r} is not a name or a whole number. Quote it: "{name}".')
    text = str(name)
    # The whole name comes first, since a bus may have a dot in its name.
    for bus, phases in ((text, []), (text.strip(), []), _split_phases(text.strip())):
        if bus in layout.bus_of_node:
            return bus, phases
        if bus in layout.aliases:
            return layout.aliases[bus], phases
        folded = bus.casefold()
        fits = {each for each in layout.bus_of_node if each.casefold() == folded}
        fits |= {each for alias, each in layout.aliases.items() if alias.casefold() == folded}
        fits.update(layout.shared_names.get(folded, ()))
        if len(fits) == 1:
            return fits.pop(), phases
        if fits:
            raise FeederError(f'bus "{text}" could be {listed(sorted(fits), last="or")}. Name one.')
        if reason := layout.unusable.get(folded):
            raise FeederError(f'bus "{text}" of {title(backend)} {reason}.')
    hint = did_you_mean(_split_phases(text)[0], [*layout.bus_of_node, *layout.aliases])
    known = list(dict.fromkeys(layout.bus_of_node))
    raise FeederError(
        f'bus "{text}" is not in {title(backend)}.{hint or f" Its buses are {listed(known)}."}'
    )


def _nodes_on(backend: Backend, layout: Layout, bus: str, phases: list[str]) -> list[int]:
    names = backend.nodes
    on_bus = {names[node]: node for node, each in enumerate(layout.bus_of_node) if each == bus}
    if not phases:
        return list(on_bus.values())
    wanted = ".".join([bus, *phases])
    if wanted in on_bus:
        return [on_bus[wanted]]
    # A node between two phases, such as "712.1.2", belongs to both.
    found = {node: set(name[len(bus) + 1 :].split(".")) for name, node in on_bus.items()}
    if set(phases) <= set().union(*found.values()):
        within = [node for node, own in found.items() if own <= set(phases)]
        return within or [node for node, own in found.items() if own & set(phases)]
    raise FeederError(
        f'bus "{wanted}" is not in {title(backend)}: that bus has no such phase. '
        f"Did you mean {listed(list(on_bus), last='or')}?"
    )


def title(backend: Backend) -> str:
    """What a message calls this feeder."""
    name = getattr(backend, "name", None)
    return f"feeder {name}" if isinstance(name, str) and name else "the feeder"
