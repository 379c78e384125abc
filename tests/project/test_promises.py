"""What 0.1 (96e4352) and 0.2 (c42f0b1) offered still works, and what they stored opens.

The scripts in `tests/released` made the files beside them.
"""

import collections
import dataclasses
import inspect
import json
import operator
import pickle
import re
import runpy
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import quatjax as qj
from quatjax import posegraph
from quatjax.optim import riemannian

from assertions import close
from marks import with_jax_defaults
from optimizers import STORED, errors, trained
from processes import run

ROOT = Path(__file__).parents[2]
FIRST, SECOND = (ROOT / "tests" / "released" / version for version in ("0.1", "0.2"))
for_each_release = pytest.mark.parametrize("release", [FIRST, SECOND], ids=lambda x: x.name)
# None stands for the released default of 1, and for a found scale with the new loss.
NEW_DEFAULTS = {
    ("quatjax.posegraph.cost", "loss_scale"): "None",
    ("quatjax.posegraph.solve", "loss_scale"): "None",
}


def unpickled(name, release=FIRST):
    return pickle.loads((release / name).read_bytes())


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


@for_each_release
@pytest.mark.parametrize("in_torch", [False, True], ids=["jax", "torch"])
def test_released_names_keep_their_signatures_and_their_paths_for_pickle(in_torch, release):
    if in_torch:
        pytest.importorskip("torch")
    known = json.loads((release / "names.json").read_text("utf-8"))
    names = [name for name in known if name.startswith("quatjax.torch.") == in_torch]
    assert len(names) > 100
    for name in names:
        member, released = operator.attrgetter(name.partition(".")[2])(qj), known[name]
        if released.get("parameters"):
            require_compatible(name, member, released["parameters"])
        if released.get("pickled_as"):
            path = released["pickled_as"].replace(":", "\n")
            assert pickle.loads(f"c{path}\n.".encode()) is member, name


def released_flags():
    flags = collections.defaultdict(set)
    for release in (FIRST, SECOND):
        for script, names in json.loads(
            (release / "flags.json").read_text("utf-8")
        ).items():
            # `common.py` is no script: it gives `--plot` to others.
            flags[script.replace("common.py", "pose_graph.py")].update(names)
    return [pytest.param(script, x, id=script) for script, x in flags.items() if x]


@pytest.mark.parametrize(("script", "flags"), released_flags())
def test_released_scripts_keep_their_flags(script, flags, monkeypatch, capsys):
    if "torch" in script or script.startswith("benchmarks"):
        pytest.importorskip("roma")
    monkeypatch.setattr("sys.argv", [script, "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(ROOT / script), run_name="__main__")
    assert flags <= set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.M))


@for_each_release
def test_released_files_read_back(release):
    graph, run = unpickled("posegraph.pickle")[0], unpickled("objects.pickle")["run"]
    assert type(run) is qj.io.Trajectory
    matrices = qj.se3.to_matrix
    for name in ("graph.g2o", "graph.g2o.gz"):
        found = qj.io.read_g2o(release / name)
        for field in ("ids", "edges", "information", "fixed"):
            close(getattr(found, field), getattr(graph, field), 0)
        for field in ("poses", "measurements"):
            close(matrices(getattr(found, field)), matrices(getattr(graph, field)))
    for format in ("tum", "kitti", "euroc"):
        times, poses = qj.io.read_trajectory(release / f"run.{format}")
        close(matrices(poses), matrices(run.poses))
        assert times is None if format == "kitti" else times.tolist() == run.times.tolist()


@with_jax_defaults
def test_released_equinox_heads_and_markers_load_unchanged():
    stored, key = unpickled("objects.pickle"), jax.random.key(99)
    fresh = [type(x)(4, x.representation, key=key) for x in stored["heads"]]
    like = fresh, (qj.Rotation(qj.identity(3)), qj.Pose(qj.se3.identity(3)))
    restored, markers = eqx.tree_deserialise_leaves(FIRST / "heads.eqx", like)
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
    file = FIRST / "results.pickle"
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
@pytest.mark.slow
def test_released_states_load_and_continue(name):
    method, needs = STORED[name]
    params, state = unpickled(f"{name}.pickle")
    if name in ("schedule_free", "search"):  # the manual's step for older checkpoints
        short = {k: jax.tree.map(lambda x: x[..., 1:], params[k]) for k in ("turn", "pose")}
        like = method.init(params | short)
    else:
        like = riemannian(method).init(params)
    loaded = eqx.tree_deserialise_leaves(FIRST / f"{name}.eqx", like)
    close(tuple(jax.tree.leaves(loaded)), jax.tree.leaves(state), 0)
    params, _ = trained(riemannian(method), 1000, needs, params=params, state=loaded)
    close(errors(params), 0, 5e-3)


def test_released_graphs_and_solutions_open():
    graph, solution, *functions = unpickled("posegraph.pickle")
    assert functions == [posegraph.cost, posegraph.initialize, posegraph.solve]
    now = posegraph.solve(graph)
    restored = eqx.tree_deserialise_leaves(FIRST / "solution.eqx", now)
    for poses, cost, _, converged in (solution, restored):
        close((poses, cost, converged), (now.poses, now.cost, True), 1e-6)
    assert (type(solution), solution.weights) == (posegraph.Solution, None)


def test_released_pytorch_heads_load_unchanged():
    torch = pytest.importorskip("torch")
    stored = torch.load(FIRST / "checkpoints.pt")
    features, pickled = (
        stored["features"],
        torch.load(FIRST / "heads.pt", weights_only=False),
    )
    for name, wanted in stored["heads"].items():
        kind, representation = name.split()
        restored = getattr(qj.torch.nn, kind)(4, representation)
        restored.load_state_dict(wanted["state"])
        for head in (restored, pickled[name]):
            close(head(features).detach(), wanted["result"], 1e-5)
            loss = head.loss(features, wanted["result"].flip(0), group="D2")
            close(loss.detach(), wanted["loss"], 1e-5)


@with_jax_defaults
def test_all_that_the_second_release_stored_opens_whole():
    stored, key = unpickled("objects.pickle", SECOND), jax.random.key(9)
    markers, graph, term = stored["markers"], stored["graph"], stored["term"]
    optimizer = riemannian(optax.adam(0.1))
    heads = qj.nn.RotationHead(4, "6d", key=key), qj.nn.PoseHead(4, key=key)
    like = (
        [*heads, qj.nn.FisherHead(4, key=key)],
        jax.tree.map(np.zeros_like, markers),
        optimizer.init(markers),
        qj.least_squares.solve([term], {"x": [[0.0]]}),
        [posegraph.solve(graph, loss=loss) for loss in (None, "cauchy")],
    )
    pickled = [stored[k] for k in ("heads", "markers", "state", "result", "solutions")]
    restored = eqx.tree_deserialise_leaves(SECOND / "leaves.eqx", like)
    for heads, markers, state, result, solutions in (pickled, restored):
        close(
            tuple(head(stored["features"]) for head in heads), stored["predictions"], 1e-5
        )
        updates = optimizer.update(stored["gradient"], state, markers)[0]
        close(tuple(jax.tree.leaves(updates)), jax.tree.leaves(stored["updates"]), 1e-5)
        assert (result.reason, result.cost) == ("converged", pytest.approx(like[3].cost))
        close(tuple(x.weights for x in solutions), stored["weights"], 0)
        close(tuple(x.poses for x in solutions), [x.poses for x in like[4]], 1e-6)
    close(tuple(qj.io.read_bal(SECOND / "bundle.bal.bz2"))[1:], stored["bundle"][1:], 0)
    assert stored["functions"] == [qj.se2.exp, qj.se3.exp, qj.sim3.exp, qj.symmetry_group]
    kinds = [type(stored[k]) for k in ("alignment", "bundle", "error", "report")]
    assert kinds == [qj.Alignment, qj.io.Bundle, qj.io.FormatError, qj.check.Report]

    # Stored again, it names public modules alone.
    again = pickle.dumps(stored)
    assert re.findall(rb"quatjax[\w.]*\._\w+", again) == []
    close(tuple(x.weights for x in pickle.loads(again)["solutions"]), stored["weights"], 0)


def test_the_second_release_pytorch_modules_load_unchanged():
    torch = pytest.importorskip("torch")
    pickled = torch.load(SECOND / "modules.pt", weights_only=False)
    assert pickled["PoseHead"].criterion is qj.torch.losses.geodesic
    for name, wanted in torch.load(SECOND / "checkpoints.pt").items():
        start = 4 if name.endswith("Head") else torch.ones_like(wanted["result"])
        restored = getattr(qj.torch.nn, name)(start)
        restored.load_state_dict(wanted["state"])
        for module in (restored, pickled[name]):
            close(module(*wanted["inputs"]).detach(), wanted["result"], 1e-5)


@pytest.mark.slow
def test_each_moved_path_resolves_in_a_new_process():
    """There nothing has been imported that would have put it in place."""
    paths = ["_alignment Alignment", "_maps.planar exp", "posegraph._graph cost"]
    result = run(
        f"""
import pickle
for path in {paths}:
    print(pickle.loads(("cquatjax.%s\\n%s\\n." % tuple(path.split())).encode()).__module__)
"""
    )
    assert result.stdout.split() == ["quatjax", "quatjax.se2", "quatjax.posegraph"], (
        result.stderr
    )
