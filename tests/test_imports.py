"""The packages depend on each other in one direction, and heavy libraries load only when used."""

import ast
import graphlib
import subprocess
import sys

import pytest

from support import ROOT

MAY_IMPORT = {
    "cli": {"experiments", "node", "channel", "model", "coding"},
    "experiments": {"node", "channel", "model", "coding"},
    "node": {"coding", "model"},
    "channel": set(),
    "model": set(),
    "coding": set(),
}
# Within a package, a folder imports only from those before it. Its loose modules are its vocabulary and come
# first, unless they are named here.
LAYERS = {
    "node": [
        *("wire", "turns", "flow", "delivery"),
        *("sending", "neighbours", "receiving", "links", "repeating", "transfers"),
    ],
    "channel": ["air", "live"],
    "experiments": [
        "scenario",
        "prediction",
        "runs",
        "own",
        "testbed",
        "report",
        "sweeps",
        "api",
        "paper",
        "speed",
    ],
}
# The folders of `node` that each of its three layers may import. Only a station knows both turns and flow.
LAYER_MAY_IMPORT = {"turns": {"wire"}, "flow": {"wire"}, "delivery": {"wire", "flow"}}
REQUIRED = {"click", "galois", "llvmlite", "numpy"}
EXTRAS = {"dask", "distributed", "matplotlib"}


def imports(package):
    """Every (module, dotted name) that the package imports, inside functions too."""
    for path in sorted((ROOT / package).rglob("*.py")):
        module = ".".join(("turncast", *path.relative_to(ROOT).with_suffix("").parts))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((module, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((module, f"{node.module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_those_below_it(package):
    allowed = MAY_IMPORT[package] | {package}
    ours = [(file, name) for file, name in imports(package) if name.startswith("turncast.")]
    assert ours and [(file, name) for file, name in ours if name.split(".")[1] not in allowed] == []


@pytest.mark.parametrize("package", LAYERS)
def test_a_folder_imports_only_those_before_it(package):
    order = [*LAYERS[package], "__init__"]
    assert {path.parent.name for path in (ROOT / package).glob("*/__init__.py")} <= set(order)

    def place(name):
        part = name.split(".")[2]
        return order.index(part) if part in order else -1

    inside = [pair for pair in imports(package) if pair[1].startswith(f"turncast.{package}.")]
    assert [(module, name) for module, name in inside if place(name) > place(module)] == []


@pytest.mark.parametrize("layer", LAYER_MAY_IMPORT)
def test_a_layer_of_the_node_imports_only_the_folders_that_it_may(layer):
    names = {name for _, name in imports(f"node/{layer}") if name.startswith("turncast.node.")}
    forbidden = set(LAYERS["node"]) - LAYER_MAY_IMPORT[layer] - {layer}
    assert names and {name for name in names if name.split(".")[2] in forbidden} == set()


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_no_modules_import_each_other_in_a_circle(package):
    graph = graphlib.TopologicalSorter()
    for module, name in imports(package):
        is_module = ROOT.joinpath(*name.split(".")[1:-1], name.split(".")[-1] + ".py").exists()
        graph.add(module.removesuffix(".__init__"), name if is_module else name.rpartition(".")[0])
    graph.prepare()  # raises CycleError, which names the circle


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_declared_libraries(package):
    allowed = sys.stdlib_module_names | REQUIRED | {"turncast"}
    if package in ("cli", "experiments"):
        allowed |= EXTRAS
    if package == "node":
        allowed |= {"cryptography"}
    if package != "cli":
        allowed -= {"click"}
    assert [(file, name) for file, name in imports(package) if name.split(".")[0] not in allowed] == []


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numpy"}),
        (["run", "--help"], {"numpy"}),
        (["run", "--clock", "virtual", "--blocks", "1"], {"cryptography", "dask", "galois", "llvmlite"}),
    ],
)
def test_a_command_loads_no_heavy_library_that_it_does_not_use(tmp_path, arguments, unwanted):
    script = (
        f"import sys, turncast.cli.main as cli; assert cli.execute({arguments}) == 0; print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert not unwanted & set(done.stdout.splitlines()[-1].split())
