"""The tangent and the adjoint of a traced function, as traces themselves.

In both, the leaves "base" hold the state of the run, and the leaves "state" hold the vector.
"""

from collections import defaultdict
from collections.abc import Sequence

from .graph import LEAVES, Graph, Term, Trace, Value, total
from .primitives import PRIMITIVES, is_smooth, replay, strong_product


class _Linearisation:
    """The derivatives of the nodes of a trace, in a new graph.

    Attributes
    ----------
    links : For each node that depends on the state, in order, its arguments that do so too, each
        with the derivative by it.
    """

    def __init__(self, trace: Trace) -> None:
        self.graph, self._smooth = Graph(), is_smooth(trace)
        self.links: dict[int, list[tuple[int, Value]]] = {}
        terms = replay(trace, self.graph, state="base")
        for number in sorted(trace.uses()):
            name, *arguments = trace.nodes[number]
            if name == "state":
                self.links[number] = []
            elif name not in LEAVES and any(argument in self.links for argument in arguments):
                partials = PRIMITIVES[name].partials(*(terms[n] for n in (number, *arguments)))
                links = [
                    (argument, partial)
                    for argument, partial in zip(arguments, partials, strict=True)
                    if argument in self.links and (type(partial) is Term or partial != 0)
                ]
                if links:
                    self.links[number] = links

    def chain_rule(self, pairs: Sequence[tuple[Value, Term]]) -> Term:
        """The sum of derivative times change.

        A guard such as ``np.where(y > 0, np.sqrt(y), 0)`` gives the side that it does not take a
        factor of 0, and the derivative of that side may be NaN. The 0 must win.
        """
        added, subtracted = [], []
        for derivative, change in pairs:
            if type(derivative) is Term:
                added.append(
                    derivative * change if self._smooth else strong_product(derivative, change)
                )
            elif derivative == -1:
                subtracted.append(change)
            else:
                added.append(change if derivative == 1 else derivative * change)
        return self.graph.term(total(added) - total(subtracted) if subtracted else total(added))


def tangent_of(trace: Trace) -> Trace:
    """The Jacobian at ``base`` times ``state``."""
    linear, changes = _Linearisation(trace), dict[int, Term]()
    for number, links in linear.links.items():
        if links:
            changes[number] = linear.chain_rule([(partial, changes[n]) for n, partial in links])
        else:
            changes[number] = linear.graph.add(*trace.nodes[number])
    return Trace.of(linear.graph, [changes.get(number, 0.0) for number in trace.results])


def adjoint_of(trace: Trace) -> Trace:
    """The transpose of the Jacobian at ``base`` times ``state``."""
    linear = _Linearisation(trace)
    results: list[Value] = [0.0] * len(trace.results)
    contributions: dict[int, list[tuple[Value, Term]]] = defaultdict(list)
    for index, number in enumerate(trace.results):
        contributions[number].append((1.0, linear.graph.add("state", index)))
    for number, links in reversed(linear.links.items()):
        if number not in contributions:
            continue
        sensitivity = linear.chain_rule(contributions.pop(number))
        for argument, partial in links:
            contributions[argument].append((partial, sensitivity))
        if not links:
            results[trace.nodes[number][1]] = sensitivity
    return Trace.of(linear.graph, results)
