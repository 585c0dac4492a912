"""The package keeps to its own rules: of imports, of private names, and of the process."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "pymc_arc"
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_make"}


def nodes(kind, where=""):
    for path, tree in TREES.items():
        if path.as_posix().startswith(where):
            yield from ((path, x) for x in ast.walk(tree) if isinstance(x, kind))


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_imports_run_one_way():
    rows = ["graphs", "model", "actions", "beliefs", "checks", "policies", "records", "engine"]
    ranks = {name: i for i, name in enumerate([*rows, "storage", "bandit", "studies", "__init__"])}
    ranks |= dict.fromkeys(
        ["errors", "floats", "forks", "limits", "memo", "progress", "_compat"], -1
    )
    for path, node in nodes(ast.ImportFrom):
        if node.module.startswith("pymc_arc"):
            parts = node.module.split(".")[1:2] or [x.name for x in node.names]
            own = ranks[path.parts[0].removesuffix(".py")]
            assert all(ranks[part] <= own for part in parts), (path, node.module)


def test_graphs_are_run_through_programs():
    importers = {path for path, x in nodes(ast.ImportFrom) if x.module.endswith(".interpreter")}
    assert importers == {Path("graphs/program.py")}


def test_private_names_of_other_packages_are_in_compat_alone():
    ours = {x.name for _, x in nodes(ast.FunctionDef | ast.ClassDef)} | NAMED_TUPLE
    ours |= {x.id for _, x in nodes(ast.Name) if isinstance(x.ctx, ast.Store)}
    for _, x in nodes(ast.Attribute):
        if isinstance(x.ctx, ast.Store) and getattr(x.value, "id", "") == "self":
            ours.add(x.attr)
    found = [(path, x.attr) for path, x in nodes(ast.Attribute) if x.attr not in ours]
    for path, x in nodes(ast.Import | ast.ImportFrom):
        module = getattr(x, "module", "")
        if not module.startswith("pymc_arc"):
            found += [(path, part) for y in x.names for part in f"{module}.{y.name}".split(".")]
    for path, x in nodes(ast.Call):
        if getattr(x.func, "id", "") in ("getattr", "hasattr", "setattr"):
            found.append((path, str(getattr(x.args[1], "value", ""))))
    assert {path.name for path, name in found if is_private(name)} == {"_compat.py"}


def private_to_a_bandit():
    own = [x.attr for _, x in nodes(ast.Attribute, "bandit.py") if ast.unparse(x.value) == "self"]
    assert "_live" in own
    return set(filter(is_private, own))


def test_studies_use_no_private_attribute_of_a_bandit():
    private = private_to_a_bandit()
    for path, x in nodes(ast.Attribute, "studies"):
        assert x.attr not in private or ast.unparse(x.value) == "self", (path, x.attr)


def test_no_test_reaches_inside_a_bandit():
    private = private_to_a_bandit()
    for path in Path(__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        used = {x.attr for x in ast.walk(tree) if isinstance(x, ast.Attribute)}
        assert used.isdisjoint(private), path


def test_nothing_reaches_for_the_allocator():
    imported = {y.name for _, x in nodes(ast.Import) for y in x.names}
    imported |= {x.module for _, x in nodes(ast.ImportFrom)}
    assert imported.isdisjoint({"ctypes", "cffi"})
    assert not any(x.attr in ("environ", "putenv") for _, x in nodes(ast.Attribute))
