"""Rewrites of the integer graph that keep every byte and leave fewer kinds of node."""

from muforge_export.graph import Graph


def simplify(graph: Graph) -> Graph:
    """Return the graph in the form that the lowerings expect."""
    return graph
