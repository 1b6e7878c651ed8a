"""The plan for any inputs, outputs and state, run over several calls on labelled bytes."""

from hypothesis import given, settings
from hypothesis import strategies as st

from muforge_export.codegen.ends import settle_ends
from muforge_export.codegen.memory import ALIGNMENT, Place, plan_memory
from muforge_export.codegen.step import KernelCall, Step, View, Views
from muforge_export.graph import State, Tensor, TfliteGraph

SIZES = st.sampled_from([3, 8, 20])


def graph_of(sizes, inputs, outputs, state=()):
    tensors = {name: Tensor(name, (size,), "int8") for name, size in sizes.items()}
    return TfliteGraph(tensors, (), tuple(inputs), tuple(outputs), tuple(state))


def step_of(inputs, output, **options):
    return Step((), tuple(inputs), output, (KernelCall("", "mix", ()),), **options)


@st.composite
def lowered_graphs(draw):
    """Any tensor may be read by any later step, be an output twice, or become any state."""
    inputs = [f"x{i}" for i in range(draw(st.integers(1, 3)))]
    reads = [f"s{i}" for i in range(draw(st.integers(0, 3)))]
    sizes = {name: draw(SIZES) for name in inputs + reads}
    steps, views = [], Views()

    def tensors(least):
        return st.sampled_from([name for name in reversed(sizes) if sizes[name] >= least])

    for name in (f"t{i}" for i in range(draw(st.integers(0, 10)))):
        sources, size = draw(st.lists(tensors(0), min_size=1, max_size=3)), draw(SIZES)
        spare = sizes[sources[0]] - size
        if spare >= 0 and draw(st.booleans()):
            views.add(View(sources[0], name, draw(st.integers(0, spare))))
        else:
            spared = tuple(source for source in sources if sizes[source] < size)
            lead, scratch = draw(st.sampled_from([None, 0])), draw(st.sampled_from([0, 5]))
            steps.append(step_of(sources, name, lead=lead, spared=spared, scratch_bytes=scratch))
        sizes[name] = size
    alike = {
        read: [name for name in reversed(sizes) if sizes[name] == sizes[read]] for read in reads
    }
    state = [State(read, draw(st.sampled_from(alike[read]))) for read in reads]
    outputs = draw(st.lists(tensors(0), min_size=1, max_size=3))
    return graph_of(sizes, inputs, outputs, state), steps, views


def compute(step, size, read):
    """Yield a step's bytes in order. Only one with a lead is done with the bytes it has passed."""
    for i in range(size):
        if step.calls[0].function == "memcpy":
            yield read(step.inputs[0])[int(step.calls[0].arguments[1].split("+")[1]) + i]
        else:
            first = {
                name: 0 if step.lead is None or name in step.spared else i for name in step.inputs
            }
            yield hash((step.output, i, *(tuple(read(n)[first[n] :]) for n in step.inputs)))


def run_apart(graph, steps, views, given):
    """Return the outputs and new state, with memory of its own for each tensor."""
    values = dict(given)

    def read(name):
        if name not in views:
            return values[name]
        return read(views[name].source)[views[name].offset :][: graph.tensors[name].size]

    for step in steps:
        values[step.output] = list(compute(step, graph.tensors[step.output].size, read))
    return [read(name) for name in graph.outputs], {old: read(new) for old, new in graph.state}


def run_planned(graph, steps, plan, state, inputs):
    """Return the outputs. The arena starts with rubbish, and `state` is changed."""
    buffers = {"arena": [None] * plan.arena_bytes, "state": state}
    buffers |= {plan.places[name].base: [None] * graph.tensors[name].size for name in graph.outputs}
    buffers |= {plan.places[name].base: tuple(values) for name, values in inputs.items()}

    def read(name):
        place = plan.places[name]
        return list(buffers[place.base][place.offset :][: graph.tensors[name].size])

    for index, step in enumerate(steps):
        place = plan.places[step.output]
        assert place.offset % ALIGNMENT == 0
        for i, value in enumerate(compute(step, graph.tensors[step.output].size, read)):
            buffers[place.base][place.offset + i] = value
            for j in range(step.scratch_bytes):
                buffers["arena"][plan.scratch[index].offset + j] = None
    return [read(name) for name in graph.outputs]


@settings(max_examples=300)
@given(lowered_graphs())
def test_every_call_gives_what_separate_buffers_give(lowered):
    graph, steps, views = lowered
    settled, all_steps = settle_ends(graph, steps, views)
    plan = plan_memory(settled, all_steps, views)
    state = [("first", i) for i in range(plan.state_bytes)]
    carried = {
        old: state[plan.places[old].offset :][: graph.tensors[old].size] for old, _ in graph.state
    }
    for call in range(3):
        inputs = {x: [(x, call, i) for i in range(graph.tensors[x].size)] for x in graph.inputs}
        expected, carried = run_apart(graph, steps, views, inputs | carried)
        assert run_planned(settled, all_steps, plan, state, inputs) == expected


def test_ends_that_steps_compute_whole_cost_no_copy_and_no_arena():
    sizes = dict.fromkeys(["a", "b", "old", "y", "new", "z"], 10)
    graph = graph_of(sizes, "ab", "yz", [State("old", "new")])
    steps = [step_of(["a", "old"], "y"), step_of(["b", "y"], "new"), step_of(["new"], "z")]
    assert settle_ends(graph, steps, Views()) == (graph, steps)
    plan = plan_memory(graph, steps, Views())
    bases = ["input0", "input1", "state", "output0", "state", "output1"]
    assert [plan.places[name] for name in sizes] == [Place(base) for base in bases]
    assert (plan.arena_bytes, plan.state_bytes) == (0, 16)
