import jax
import numpy as np
import pytest

import quatjax as qj

from arm import last_link, robot_of
from assertions import close
from marks import long, with_jax_defaults
from urdfs import CRANE, as_matrices, joint, matrices, random_tree, urdf, velocities

ROBOT = robot_of(CRANE)
JOINTS = len(ROBOT.joints)
STATUE = urdf("a b", joint("j", "a", "b", "fixed", '<origin xyz="1 2 3" rpy="0 0 1"/>'))


def call(on, name, robot, angles, *link):
    angles = np.asarray(angles, on.dtype)
    library, x = (qj.torch, on.torch.tensor(angles)) if on.torch else (qj, angles)
    result = np.asarray(getattr(library.kinematics, name)(robot, x, *link))
    assert result.dtype == on.dtype
    return result


def require_products_of_matrices(on, text, links, rng, size=1):
    robot = robot_of(text)
    angles, rates = rng.normal(size=(2, len(robot.joints))).astype(on.dtype).astype(float)
    wanted, moving = matrices(text, angles), velocities(text, angles, rates)
    tolerance = 30 * size * on.eps
    poses = call(on, "link_poses", robot, angles)
    close(as_matrices(poses), wanted, tolerance)
    for link in links:
        k = robot.links.index(link)
        close(call(on, "link_poses", robot, angles, link), poses[k], tolerance)
        jacobian = call(on, "link_jacobian", robot, angles, link)
        close(jacobian @ rates, moving[k], tolerance + 1e-8 * size)


def test_against_products_of_matrices(on, rng):
    require_products_of_matrices(on, CRANE, ["tip", "camera", "post"], rng)


@pytest.mark.long
@pytest.mark.parametrize(
    "parents",
    [[k // 3 for k in range(12)], [k if k % 13 else 0 for k in range(130)], range(1000)],
    ids=["bush", "humanoid", "snake"],
)
def test_random_trees(on, parents, rng):
    text = random_tree(rng, parents)
    size = len(parents) ** 1.5 / 10
    require_products_of_matrices(on, text, [str(len(parents))], rng, size)


def test_a_robot_with_no_joint_that_moves(on):
    robot, wanted = robot_of(STATUE), matrices(STATUE, [])
    for batch in ((), (2,), (0,)):
        angles, each = np.zeros((*batch, 0)), np.broadcast_to(wanted, (*batch, 2, 4, 4))
        for link, place in ((), np.s_[...]), (("b",), np.s_[..., 1, :, :]):
            poses = call(on, "link_poses", robot, angles, *link)
            assert poses.shape == (*each[place].shape[:-2], 7)
            if poses.size:
                close(as_matrices(poses), each[place], 1e-6)
        assert call(on, "link_jacobian", robot, angles, "b").shape == (*batch, 6, 0)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_value_spoils_the_links_that_it_moves(on, bad):
    angles = np.where(np.array(ROBOT.joints) == "reach", bad, 0.3)
    is_moved = np.isin(ROBOT.links, ["jib", "hook", "finger", "tip"])
    poses = call(on, "link_poses", ROBOT, angles)
    assert np.isnan(poses[is_moved]).all()
    assert np.isfinite(poses[~is_moved]).all()
    for name in ("link_poses", "link_jacobian"):
        assert np.isnan(call(on, name, ROBOT, angles, "tip")[..., :3]).all()
        assert np.isfinite(call(on, name, ROBOT, angles, "camera")).all()


def test_a_whole_turn_negates_the_quaternion(on):
    angles = np.outer([0, 2 * np.pi], np.array(ROBOT.joints) == "slew")
    before, after = call(on, "link_poses", ROBOT, angles, "tip")
    close(after, before * ([-1] * 4 + [1] * 3), 1e-5)


@pytest.mark.parametrize("library", ["jax", "torch"])
@pytest.mark.parametrize("name", ["link_poses", "link_jacobian"])
def test_bad_arguments_are_named(library, name):
    angles, kinematics = np.zeros(JOINTS), qj.kinematics
    if library == "torch":
        angles, kinematics = pytest.importorskip("torch").zeros(JOINTS), qj.torch.kinematics
    for arguments, error, message in [
        ((ROBOT, angles, "camra"), ValueError, "'camra'; the nearest names are 'camera'"),
        ((ROBOT, angles, 3), TypeError, "`link` must be a link's name, got 3"),
        (
            (ROBOT, angles[1:], "tip"),
            ValueError,
            rf"\(\.\.\., {JOINTS}\).*got {JOINTS - 1}",
        ),
        (("crane.urdf", angles, "tip"), TypeError, "must be a Robot.*got a str"),
    ]:
        with pytest.raises(error, match=f"kinematics.{name}: .*{message}"):
            getattr(kinematics, name)(*arguments)


@pytest.mark.parametrize("fuses", [True, False])
def test_a_link_that_never_moves_has_a_gradient_of_zero(fuses):
    angles = pytest.importorskip("torch").ones(JOINTS, requires_grad=True)
    with qj.torch.fusion(fuses):
        qj.torch.kinematics.link_poses(ROBOT, angles, "post").sum().backward()
    assert not angles.grad.any()


@pytest.mark.parametrize("backend", ["aot_eager", long("inductor")])
@pytest.mark.slow
def test_one_graph_takes_any_robot_as_an_argument(backend):
    torch, kinematics = pytest.importorskip("torch"), qj.torch.kinematics

    def total(robot, angles):
        poses = kinematics.link_poses(robot, angles[: len(robot.joints)])
        return poses.sum() + kinematics.link_jacobian(robot, angles, link="tip").sum()

    compiled = torch.compile(total, backend=backend, fullgraph=True)
    angles = torch.ones(JOINTS, requires_grad=True)
    for robot in (ROBOT, robot_of(CRANE.replace("0 0 0.4", "0 0 7"))):
        got, wanted = (f(robot, angles) for f in (compiled, total))
        torch.testing.assert_close(got, wanted)
        torch.testing.assert_close(*(torch.autograd.grad(x, angles) for x in (got, wanted)))


def test_a_fused_function_sees_another_robot():
    torch, robot = pytest.importorskip("torch"), ROBOT
    height = qj.torch.fuse("(n)")(
        lambda x: qj.torch.kinematics.link_poses(robot, x, "arm")[6]
    )
    close(height(torch.zeros(2, JOINTS)).numpy(), 0.4, 1e-6)
    robot = robot_of(CRANE.replace("0 0 0.4", "0 0 7"))
    close(height(torch.zeros(2, JOINTS)).numpy(), 7, 1e-6)


def test_fused_functions_that_close_over_equal_robots_share_a_trace(monkeypatch):
    torch, tracer = pytest.importorskip("torch"), qj.torch._fuse.tracer.Tracer
    runs, run = [], tracer.run
    monkeypatch.setattr(tracer, "run", lambda *args: runs.append(1) or run(*args))

    def height_of(robot):
        poses = qj.torch.kinematics.link_poses
        return qj.torch.fuse("(n)")(lambda x: poses(robot, x, "arm")[6])(
            torch.zeros(JOINTS)
        )

    texts = CRANE, CRANE, CRANE.replace("0 0 0.4", "0 0 7")
    close([float(height_of(robot_of(x))) for x in texts], [0.4, 0.4, 7], 1e-6)
    assert len(runs) == 2


@pytest.mark.long
@with_jax_defaults
@pytest.mark.parametrize("library", ["jax", "torch"])
def test_the_limits_are_bounds_for_fit(library):
    lib = qj if library == "jax" else pytest.importorskip("torch") and qj.torch
    wanted = np.float32([[0.2, 0.5, 1, 0, 0], [0.9, 0.5, 1, 0, 0]])  # `reach` ends at 0.5

    def residual(angles, target):
        return lib.se3.difference(lib.kinematics.link_poses(ROBOT, angles, "tip"), target)

    targets = lib.kinematics.link_poses(ROBOT, wanted, "tip")
    found = lib.fit(residual, wanted / 2, (targets,), bounds=(ROBOT.lower, ROBOT.upper))
    values = np.asarray(found.values)
    assert values.dtype == np.float32
    close(values[0], wanted[0], 1e-4)
    assert values[1, 0] == 0.5


@pytest.mark.slow
def test_a_robot_is_an_argument_of_a_jitted_function():
    traces, angles = [], np.full(JOINTS, 0.3)

    @jax.jit
    def hand(robot, angles):
        traces.append(robot)
        return qj.kinematics.link_poses(robot, angles, "tip")

    for text in (CRANE, CRANE, CRANE.replace("0 0 0.4", "0 0 7")):
        close(as_matrices(hand(robot_of(text), angles)), matrices(text, angles)[0])
    assert len(traces) == 2


@pytest.mark.long
@pytest.mark.parametrize("name", ["panda", "ur5_robot", "solo12", "allegro_right_hand"])
def test_real_robots(name, on, data, rng):
    text = (data / f"robots/{name}.urdf").read_text("utf-8")
    require_products_of_matrices(on, text, [last_link(robot_of(text))], rng)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:::pytorch_kinematics")
@pytest.mark.parametrize("name", ["panda", "ur5_robot", "solo12", "allegro_right_hand"])
def test_against_pytorch_kinematics(name, data, rng):
    pk, torch = map(pytest.importorskip, ("pytorch_kinematics", "torch"))
    path = data / f"robots/{name}.urdf"
    robot, tree = qj.io.read_urdf(path), pk.build_chain_from_urdf(path.read_bytes())
    angles = torch.tensor(rng.normal(size=(5, len(robot.joints))), dtype=torch.float32)
    values = dict(zip(robot.joints, angles.T, strict=True))
    if name == "panda":  # the peer knows no mimics
        values["panda_finger_joint2"] = values["panda_finger_joint1"]
    theirs = tree.forward_kinematics(values)
    wanted = np.stack([theirs[link].get_matrix() for link in robot.links], 1)
    close(as_matrices(qj.torch.kinematics.link_poses(robot, angles)), wanted, 1e-5)

    chain = pk.SerialChain(tree, link := last_link(robot))
    columns = list(map(robot.joints.index, chain.get_joint_parameter_names()))
    jacobian = qj.torch.kinematics.link_jacobian(robot, angles, link)[..., columns]
    close(jacobian.numpy(), chain.jacobian(angles[:, columns]).numpy(), 1e-5)
    close((robot.lower[columns], robot.upper[columns]), chain.get_joint_limits(), 1e-6)
