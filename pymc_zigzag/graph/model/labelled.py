"""The labelled tensors of `pymc.dims`, as plain ones. The rest of `graph` knows only plain tensors."""

from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType, as_tensor


def is_labelled(variable: Variable) -> bool:
    """Whether its axes have names. Asking the type would import a module that warns on import."""
    return hasattr(variable.type, "dims")


def unlabelled(variable: Variable) -> Variable:
    """The same entries, as a plain tensor."""
    return variable.values if is_labelled(variable) else as_tensor(variable)


def stand_ins_for(variable: Variable) -> tuple[Variable, Variable]:
    """A fresh plain tensor to stand for a variable, and that tensor with the variable's labels, if it has any."""
    plain = TensorType(variable.type.dtype, variable.type.shape)(variable.name)
    if not is_labelled(variable):
        return plain, plain
    from pytensor.xtensor import as_xtensor

    return plain, as_xtensor(plain, dims=variable.type.dims)


def lowered(graph: Variable, replacements: dict[Variable, Variable] | None = None) -> Variable:
    """The graph in plain operations, after any `replacements` of labelled inputs. Without labels it is unchanged."""
    graph = unlabelled(graph)
    if not any(map(is_labelled, ancestors([graph]))):
        return graph
    return rewrite_graph(clone_replace(graph, replacements), include=("lower_xtensor",), clone=False)
