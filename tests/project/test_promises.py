"""What commit 96e4352 offered still works, and what it stored still opens.

The scripts in `tests/released` made the files beside them.
"""

import dataclasses
import inspect
import json
import operator
import pickle
import pkgutil
from pathlib import Path

import equinox as eqx
import jax
import pytest

import quatjax as qj
from quatjax import posegraph
from quatjax.optim import riemannian

from assertions import close
from marks import with_jax_defaults
from optimizers import STORED, errors, trained
from processes import run

RELEASED = Path(__file__).parents[1] / "released"
NAMES = json.loads((RELEASED / "names.json").read_text("utf-8"))
# None stands for the released default of 1, and for a found scale with the new loss.
NEW_DEFAULTS = {
    ("quatjax.posegraph.cost", "loss_scale"): "None",
    ("quatjax.posegraph.solve", "loss_scale"): "None",
}


def unpickled(name):
    return pickle.loads((RELEASED / name).read_bytes())


def require_compatible(name, function, released):
    now = inspect.signature(function).parameters
    for place, (parameter, kind, *default) in enumerate(released):
        found = now[parameter]
        assert found.kind.name == kind, (name, parameter)
        assert kind == "KEYWORD_ONLY" or list(now).index(parameter) == place, name
        if default:
            assert repr(found.default) == NEW_DEFAULTS.get((name, parameter), *default), (
                name
            )
    for added in now.keys() - {parameter for parameter, *_ in released}:
        assert now[added].default is not inspect.Parameter.empty, (name, added)


@pytest.mark.parametrize("in_torch", [False, True], ids=["jax", "torch"])
def test_released_names_keep_their_signatures_and_their_paths_for_pickle(in_torch):
    if in_torch:
        pytest.importorskip("torch")
    names = [name for name in NAMES if name.startswith("quatjax.torch.") == in_torch]
    assert len(names) > 100
    for name in names:
        member, released = operator.attrgetter(name.partition(".")[2])(qj), NAMES[name]
        if released.get("parameters"):
            require_compatible(name, member, released["parameters"])
        if released.get("pickled_as"):
            assert pkgutil.resolve_name(released["pickled_as"]) is member, name


def test_released_scripts_keep_their_flags():
    for script, flags in json.loads((RELEASED / "flags.json").read_text("utf-8")).items():
        source = (RELEASED.parents[1] / script).read_text("utf-8")
        assert [flag for flag in flags if f'"{flag}"' not in source] == [], script


def test_released_files_read_back():
    graph, run = unpickled("posegraph.pickle")[0], unpickled("objects.pickle")["run"]
    assert type(run) is qj.io.Trajectory
    matrices = qj.se3.to_matrix
    for name in ("graph.g2o", "graph.g2o.gz"):
        found = qj.io.read_g2o(RELEASED / name)
        for field in ("ids", "edges", "information", "fixed"):
            close(getattr(found, field), getattr(graph, field), 0)
        for field in ("poses", "measurements"):
            close(matrices(getattr(found, field)), matrices(getattr(graph, field)))
    for format in ("tum", "kitti", "euroc"):
        times, poses = qj.io.read_trajectory(RELEASED / f"run.{format}")
        close(matrices(poses), matrices(run.poses))
        assert times is None if format == "kitti" else times.tolist() == run.times.tolist()


@with_jax_defaults
def test_released_equinox_heads_and_markers_load_unchanged():
    stored, key = unpickled("objects.pickle"), jax.random.key(99)
    fresh = [type(x)(4, x.representation, key=key) for x in stored["heads"]]
    like = fresh, (qj.Rotation(qj.identity(3)), qj.Pose(qj.se3.identity(3)))
    restored, markers = eqx.tree_deserialise_leaves(RELEASED / "heads.eqx", like)
    for heads in (restored, stored["heads"]):
        close(
            tuple(head(stored["features"]) for head in heads), stored["predictions"], 1e-5
        )
    poses = unpickled("posegraph.pickle")[0].poses
    for turns, motions in (markers, stored["markers"]):
        close((turns.wxyz, motions.wxyz_xyz), (poses[:, :4], poses), 1e-7)


def test_a_released_report_reads_and_compares():
    report = unpickled("objects.pickle")["report"]
    assert "expected 2, got 1" in str(report)
    first = report.failures[0]
    assert (report.ok, first.angle) == (False, None)
    assert first == dataclasses.replace(first, angle=1.0)


def test_released_results_and_functions_unpickle():
    file = RELEASED / "results.pickle"
    result = run(
        f"""
import pickle, pathlib
alignment, axes, *functions = pickle.loads(pathlib.Path({str(file)!r}).read_bytes())
import quatjax as qj
assert type(alignment) is qj.Alignment and alignment.pose.tolist() == list(range(7))
assert type(axes) is qj.stats.PrincipalGeodesics and axes.variances.tolist() == [1, 1, 1]
assert functions == [qj.align_points, qj.nearest_symmetric]
"""
    )
    assert result.returncode == 0, result.stderr


@with_jax_defaults
@pytest.mark.parametrize("name", STORED)
def test_released_states_load_and_continue(name):
    method, needs = STORED[name]
    params, state = unpickled(f"{name}.pickle")
    if name in ("schedule_free", "search"):  # the manual's step for older checkpoints
        short = {k: jax.tree.map(lambda x: x[..., 1:], params[k]) for k in ("turn", "pose")}
        like = method.init(params | short)
    else:
        like = riemannian(method).init(params)
    loaded = eqx.tree_deserialise_leaves(RELEASED / f"{name}.eqx", like)
    close(tuple(jax.tree.leaves(loaded)), jax.tree.leaves(state), 0)
    params, _ = trained(riemannian(method), 1000, needs, params=params, state=loaded)
    close(errors(params), 0, 5e-3)


def test_released_graphs_and_solutions_open():
    graph, solution, *functions = unpickled("posegraph.pickle")
    assert functions == [posegraph.cost, posegraph.initialize, posegraph.solve]
    now = posegraph.solve(graph)
    restored = eqx.tree_deserialise_leaves(RELEASED / "solution.eqx", now)
    for poses, cost, _, converged in (solution, restored):
        close((poses, cost, converged), (now.poses, now.cost, True), 1e-6)
    assert (type(solution), solution.weights) == (posegraph.Solution, None)


def test_released_pytorch_heads_load_unchanged():
    torch = pytest.importorskip("torch")
    stored = torch.load(RELEASED / "checkpoints.pt")
    features, pickled = (
        stored["features"],
        torch.load(RELEASED / "heads.pt", weights_only=False),
    )
    for name, wanted in stored["heads"].items():
        kind, representation = name.split()
        restored = getattr(qj.torch.nn, kind)(4, representation)
        restored.load_state_dict(wanted["state"])
        for head in (restored, pickled[name]):
            close(head(features).detach(), wanted["result"], 1e-5)
            loss = head.loss(features, wanted["result"].flip(0), group="D2")
            close(loss.detach(), wanted["loss"], 1e-5)
