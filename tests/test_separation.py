"""Only a device reads its data, and the library's modules import each other in one direction."""

import ast
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import fields
from functools import partial
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import numpy as np
import pytest
from helpers import ROOT, data, small

import mvcpr
from mvcpr import joint, paper
from mvcpr.checks.notes import Kind
from mvcpr.joint import protocol as joint_protocol
from mvcpr.joint.climb.device import ClimbDevice
from mvcpr.joint.peel.device import PeelDevice
from mvcpr.messages import Message
from mvcpr.paper import protocol as paper_protocol

pytestmark = pytest.mark.filterwarnings("ignore::mvcpr.RecoveryWarning")

I = 4
#: What each sensor does to its readings, and a note that this should bring about.
FAULTS = {
    "none": (lambda y, i: y, None),
    "rounded": (lambda y, i: y.round(2), Kind.ROUNDED),
    "floor": (lambda y, i: y * (y > 0.05), Kind.FLOOR),
    "gains": (lambda y, i: y * (1 + i / 10), Kind.GAINS),
    "dead": (lambda y, i: y * (i != 2), Kind.DEAD),
}


def draw(fault, **changes):
    matrices, measurements = data(small(I=I, **changes)[0])
    return matrices, [FAULTS[fault][0](y, i) for i, y in enumerate(measurements)]


own = {}  # In a device's process, the device in each of its roles.


def install(role, make, i, fault, changes):
    matrices, measurements = draw(fault, **changes)
    own[role] = make(matrices[i], measurements[i])


def ask(role, name, *arguments):
    return getattr(own[role], name)(*arguments)


class Remote:
    """A device in another process. It can be asked questions, and has no data to be read."""

    def __init__(self, process, role, replies):
        self._process, self._role, self._replies = process, role, replies

    def __getattr__(self, name):
        def call(*arguments):
            reply = self._process.submit(ask, self._role, name, *arguments).result()
            self._replies.append(reply)
            return reply

        return call


@pytest.fixture(scope="module")
def processes():
    with ExitStack() as stack:
        fresh = multiprocessing.get_context("spawn")
        yield [stack.enter_context(ProcessPoolExecutor(1, fresh)) for _ in range(I)]


def same_apart(processes, makers, run, together, fault, **changes):
    """Require the same result and messages with each device in its own process. Returns it."""
    replies, wire, usual_wire, roles = [], mvcpr.Transcript(), mvcpr.Transcript(), []
    for role, make in enumerate(makers):
        jobs = [p.submit(install, role, make, i, fault, changes) for i, p in enumerate(processes)]
        for job in jobs:
            job.result()
        roles.append([Remote(process, role, replies) for process in processes])
    result = run(*roles, wire=wire)
    usual = together(*draw(fault, **changes), transcript=usual_wire)
    for field in fields(result):
        assert np.array_equal(getattr(result, field.name), getattr(usual, field.name)), field.name
    for one, other in [(wire, usual_wire), (wire.checks, usual_wire.checks)]:
        assert np.array_equal(one.bytes_sent, other.bytes_sent)

    # Every message is on record. What else a device hands over is its own answer, for the user.
    recorded = {id(m) for turn in wire.uplink + wire.checks.uplink for m in turn}
    for reply in replies:
        is_answer = isinstance(reply, paper.LocalSolution | joint.View | mvcpr.SensorModel | None)
        assert is_answer or (isinstance(reply, Message) and id(reply) in recorded)
    return result


@pytest.mark.parametrize("fault", FAULTS)
def test_the_papers_protocol_runs_with_each_device_in_its_own_process(processes, fault):
    server = paper.Server([0, 0, 1, 1])
    run = partial(paper_protocol.run, server=server, solver=paper.solve_exact)
    result = same_apart(processes, [paper.Device], run, partial(mvcpr.recover, groups=2), fault)
    kind = FAULTS[fault][1]
    assert kind in [note.kind for note in result.notes] if kind else result.determined.all()


@pytest.mark.parametrize(
    ("fault", "noise", "changes"),
    [
        *((fault, 0.0, {}) for fault in FAULTS),
        ("none", 0.0, {"field": "complex", "K": 6, "M": 40}),
        ("none", 0.01, {"noise": 0.01}),
        ("none", 0.003, {"noise": 0.01}),
        ("gains", "auto", {"noise": 0.01}),
        ("dead", "auto", {}),
        ("none", 0.0, {"q": 1, "M": 30}),
    ],
)
def test_the_joint_protocol_runs_with_each_device_in_its_own_process(
    processes, fault, noise, changes
):
    sensor = mvcpr.SensorModel(read_noise=0.0 if noise == "auto" else noise)
    makers = [partial(role, model=sensor) for role in (PeelDevice, ClimbDevice)]
    run = partial(joint_protocol.run, noise=noise)
    together = partial(mvcpr.recover_jointly, noise=noise)
    assert same_apart(processes, makers, run, together, fault, **changes).views.any()


def test_the_checks_leave_the_papers_four_messages_as_they_are():
    mvcpr.recover(*draw("gains"), groups=2, transcript=(wire := mvcpr.Transcript()))
    assert [type(turn[0]) for turn in wire.uplink] == [paper.ZeroCounts, paper.Ratios]
    assert [type(turn[0]) for turn in wire.downlink] == [paper.Indices, paper.Amplitudes]
    assert (wire.rounds, wire.checks.rounds) == (2, 3)


def imports():
    """For each module of the library, the others that it imports, but for the front door's."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "mvcpr").rglob("*.py")
    }
    graph = {}
    for name, path in files.items():
        package, graph[name] = ".".join(path.parent.relative_to(ROOT).parts), set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = resolve_name("." * node.level + (node.module or ""), package)
                named = (f"{source}.{alias.name}" for alias in node.names)
                graph[name] |= {each if each in files else source for each in named}
    del graph["mvcpr"]
    return graph


def test_imports_run_one_way_and_none_leads_to_the_books_helpers():
    modules, rooms = imports(), {}
    for name, sources in modules.items():
        room = name.split(".")[1]
        rooms.setdefault(room, set()).update({source.split(".")[1] for source in sources} - {room})
    for graph in (modules, rooms):
        TopologicalSorter(graph).prepare()  # It raises on a circle.
    assert "checks" in rooms["paper"]
    assert not any("experiments" in sources for sources in rooms.values())
