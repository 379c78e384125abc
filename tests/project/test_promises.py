"""What each release offered still works, and what it stored opens.

The scripts in `tests/released` made the files beside them, on the commits that they name.
"""

import dataclasses
import inspect
import json
import operator
import pickle
import re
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
RELEASES = FIRST, SECOND, THIRD = sorted((ROOT / "tests" / "released").glob("0.*"))
for_each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda x: x.name)
since_the_second = pytest.mark.parametrize("release", RELEASES[1:], ids=lambda x: x.name)
LEAVES = "heads", "markers", "state", "result", "solutions"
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


@pytest.mark.slow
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
    assert (report.ok, first.angle, first.sources) == (False, None, ())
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
@since_the_second
def test_pickled_heads_markers_and_results_open_whole(release):
    stored = unpickled("objects.pickle", release)
    require_usable(stored, *(stored[k] for k in LEAVES))
    close(tuple(qj.io.read_bal(release / "bundle.bal.bz2"))[1:], stored["bundle"][1:], 0)
    assert stored["functions"] == [qj.se2.exp, qj.se3.exp, qj.sim3.exp, qj.symmetry_group]
    kinds = [type(stored[k]) for k in ("alignment", "bundle", "error", "report")]
    assert kinds == [qj.Alignment, qj.io.Bundle, qj.io.FormatError, qj.check.Report]

    # Stored again, it names public modules alone.
    again = pickle.dumps(stored)
    assert re.findall(rb"quatjax[\w.]*\._\w+", again) == []
    close(tuple(x.weights for x in pickle.loads(again)["solutions"]), stored["weights"], 0)


@pytest.mark.slow
@with_jax_defaults
@since_the_second
def test_equinox_checkpoints_load_into_what_is_made_today(release):
    stored, key = unpickled("objects.pickle", release), jax.random.key(9)
    heads = qj.nn.RotationHead(4, "6d", key=key), qj.nn.PoseHead(4, key=key)
    heads += qj.nn.FisherHead(4, key=key), qj.nn.RotationHead(4, count=2, key=key)
    like = (
        list(heads[: len(stored["heads"])]),
        jax.tree.map(np.zeros_like, stored["markers"]),
        riemannian(optax.adam(0.1)).init(stored["markers"]),
        qj.least_squares.solve([stored["term"]], {"x": [[0.0]]}),
        [posegraph.solve(stored["graph"], loss=loss) for loss in (None, "cauchy")],
    )
    restored = eqx.tree_deserialise_leaves(release / "leaves.eqx", like)
    require_usable(stored, *restored)
    assert restored[3].cost == pytest.approx(like[3].cost)
    close(tuple(x.poses for x in restored[4]), [x.poses for x in like[4]], 1e-6)


def require_usable(stored, heads, markers, state, result, solutions):
    close(tuple(head(stored["features"]) for head in heads), stored["predictions"], 1e-5)
    updates = riemannian(optax.adam(0.1)).update(stored["gradient"], state, markers)[0]
    close(tuple(jax.tree.leaves(updates)), jax.tree.leaves(stored["updates"]), 1e-5)
    assert (result.reason, result.cost) == ("converged", pytest.approx(1))
    close(tuple(x.weights for x in solutions), stored["weights"], 0)


def require_the_stored_results(fit, motion):
    assert (type(fit), type(motion)) == (qj.Fit, qj.kinematics.Preintegration)
    assert fit.converged.tolist() == fit.unique.tolist() == [True, False]
    close((fit.values[0], fit.cost[0]), (2, 1), 1e-5)
    wanted = [1, 0, 0, 0], [0, 0, 2], [0, 0, 1], 1  # 2 m/s² along z, for a second
    close(
        (motion.rotation, motion.velocity, motion.position, motion.duration), wanted, 1e-6
    )
    close(motion.covariance[3:6, 3:6], 0.1**2 * np.eye(3), 1e-7)


@with_jax_defaults
def test_fits_and_preintegrations_open():
    pickled = unpickled("objects.pickle", THIRD)["results"]
    require_the_stored_results(*pickled)
    fit, motion = jax.tree.map(np.zeros_like, pickled)
    like = tuple(fit[:4]), motion  # as the changelog has it
    fields, motion = eqx.tree_deserialise_leaves(THIRD / "results.eqx", like)
    require_the_stored_results(qj.Fit(*fields), motion)


def test_fits_and_preintegrations_open_in_pytorch():
    torch = pytest.importorskip("torch")
    require_the_stored_results(*torch.load(THIRD / "results.pt", weights_only=False))


def test_terms_images_and_a_planar_graph_open():
    stored = unpickled("objects.pickle", THIRD)
    # The cost is ½ (4 (x₀ − 1)² + (x₁ − x₀ − 2)² + (x₁ − 5)²), inside Huber's scale.
    cost = qj.least_squares.cost(stored["terms"], {"x": [[1.5], [4.0]]})
    assert cost == pytest.approx(0.5 * (1 + 0.25 + 1))
    assert (type(stored["images"]), stored["images"].names) == (
        qj.io.ColmapImages,
        ["a.jpg"],
    )
    assert type(stored["axes"]) is qj.stats.PrincipalGeodesics
    close(qj.io.read_g2o(THIRD / "planar.g2o").measurements, [[0.8, 0, 0, 0.6, 1, 2, 0]])


@since_the_second
def test_pytorch_modules_load_unchanged(release):
    torch = pytest.importorskip("torch")
    pickled = torch.load(release / "modules.pt", weights_only=False)
    assert pickled["PoseHead"].criterion is qj.torch.losses.geodesic
    for name, wanted in torch.load(release / "checkpoints.pt").items():
        start = 4 if name.endswith("Head") else torch.ones_like(wanted["result"])
        restored = getattr(qj.torch.nn, name)(start)
        restored.load_state_dict(wanted["state"])
        for module in (restored, pickled[name]):
            close(module(*wanted["inputs"]).detach(), wanted["result"], 1e-5)


@pytest.mark.slow
def test_each_moved_path_resolves_in_a_new_process():
    """Each in a child of its own, where no import has put the path in place."""
    paths = {
        module: name
        for release in RELEASES
        for known in json.loads((release / "names.json").read_text("utf-8")).values()
        for module, _, name in [(known.get("pickled_as") or "").partition(":")]
        if module.startswith(("quatjax._", "quatjax.posegraph._"))
    }
    assert len(paths) > 20
    result = run(
        f"""
import os, pickle, jax, scipy.sparse.linalg
for module, name in {paths}.items():
    if not os.fork():
        print(pickle.loads(f"c{{module}}\\n{{name}}\\n.".encode()).__name__, flush=True)
        os._exit(0)
    os.wait()
"""
    )
    assert result.stdout.split() == list(paths.values()), result.stderr
