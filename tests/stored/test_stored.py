"""What a release offered and wrote goes on working. Each folder here holds one release's record."""

import inspect
import io
import json
import pickle
import pkgutil
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from write_stored import parameters, schemas

import torch_utp as utp
from torch_utp._stored import FORMER_HOMES

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/signatures.json"))
POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL"


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    with torch.device("cpu"):
        yield request.param


def table(release, name):
    return json.loads((release / f"{name}.json").read_text())


def breaks(old, new):
    """The parameters by which a call that suited the old signature fails or changes its meaning."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    broken = []
    for place, (name, kind, default) in enumerate(old):
        new_place, new_kind, new_default = now.pop(name, (None, None, None))
        if (
            new_kind not in (kind, kind if "VAR" in kind else "POSITIONAL_OR_KEYWORD")
            or (kind in POSITIONAL and new_place != place)
            or default not in (None, new_default)
        ):
            broken.append(name)
    return broken + [
        n for n, (_, kind, default) in now.items() if not default and "VAR" not in kind
    ]


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda A, mode=1, *, tol=None: 0, []),
        (lambda A=0, mode=1, more=2, tol=None, *, other=3, **rest: 0, []),
        (lambda X, mode=1, *, tol=None: 0, ["A", "X"]),
        (lambda A, /, mode=1, *, tol=None: 0, ["A"]),
        (lambda A, more=2, mode=1, *, tol=None: 0, ["mode"]),
        (lambda A, *, mode=1, tol=None: 0, ["mode"]),
        (lambda A, mode=2, *, tol: 0, ["mode", "tol"]),
        (lambda A, mode=1, *, other: 0, ["tol", "other"]),
    ],
)
def test_breaks_are_told_from_additions(new, broken):
    assert breaks(parameters(lambda A, mode=1, *, tol=None: 0), parameters(new)) == broken


def test_signatures(release):
    for path, old in table(release, "signatures").items():
        member, (home, _, name) = pkgutil.resolve_name(path), path.rpartition(".")
        owner = pkgutil.resolve_name(home)
        assert inspect.isclass(owner) or name in owner.__all__
        assert old is None or not breaks(old, parameters(member)), path


def test_fields(release):
    """Results are unpacked, so even one more field is a break."""
    for name, fields in table(release, "fields").items():
        assert list(getattr(utp.return_types, name)._fields) == fields


def test_schemas(release):
    now = schemas()
    for name, old in table(release, "schemas").items():
        new, old = torch._C.parse_schema(now[name]), torch._C.parse_schema(old)
        assert new.is_backward_compatible_with(old), name


def assert_whole(results, contents):
    assert results.keys() == contents.keys() and len(results) >= 12
    for name, result in results.items():
        assert type(result) is getattr(utp if name == "Taylor" else utp.return_types, name)
        tensors = (result.coefficients,) if name == "Taylor" else tuple(result)
        torch.testing.assert_close(tensors, contents[name], rtol=0, atol=0)


def test_pickles(release):
    assert_whole(*pickle.loads((release / "results.pickle").read_bytes()))
    for weights_only in False, True:
        assert_whole(*torch.load(release / "results.pt", weights_only=weights_only))


def test_new_pickles_hold_public_names(release):
    stored, file = torch.load(release / "results.pt"), io.BytesIO()
    names = set(re.findall(rb"torch_utp[\w.]*", pickle.dumps(stored, 2)))
    assert names == {b"torch_utp", b"torch_utp.return_types"}
    torch.save(stored, file)
    with torch.serialization.safe_globals([type(X) for X in stored[0].values()]):
        assert_whole(*torch.load(io.BytesIO(file.getvalue())))
    assert_whole(*torch.load(io.BytesIO(file.getvalue())))


def test_pickles_load_before_any_import_with_their_modules_gone(release):
    package = Path(utp.__file__).parent
    assert not any(any(package.glob(f"{home.split('.')[1]}*")) for home in FORMER_HOMES)
    program = """
import pickle, sys
assert pickle.loads(b"ctorch_utp._solvers.singular_values\\nSVD\\n.")._fields == ("U", "S", "Vh")
import torch, torch_utp
assert torch_utp.__file__.startswith(sys.argv[2])
with open(sys.argv[1] + "/results.pickle", "rb") as file:
    for results, _ in pickle.load(file), torch.load(sys.argv[1] + "/results.pt"):
        assert type(results["Taylor"]) is torch_utp.Taylor
        assert type(results["Eigh"]) is type(torch_utp.linalg.eigh(torch.ones(1, 1)))
"""
    command = [sys.executable, "-c", f"import sys; sys.path.insert(0, sys.argv[2]){program}"]
    subprocess.run([*command, release, package.parent], check=True)


@pytest.mark.filterwarnings("ignore:.*LeafSpec.* is deprecated")
def test_the_exported_program(release):
    inputs, expected = torch.load(release / "program_values.pt")
    results = torch.export.load(release / "program.pt2").module()(*inputs)
    torch.testing.assert_close(results, expected, rtol=1e-11, atol=1e-11)


def contents(data):
    if not data.startswith(b"PK"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return b"\n".join(
            n.encode() + b"\n" + contents(archive.read(n)) for n in archive.namelist()
        )


def test_no_file_holds_a_path(release):
    path = re.compile(rb"""(?<![\w.])(/[\w.-]{3,}){2}|\w\.py\b|site-packages|File \\?["']""")
    assert path.search(b'in "/home/someone/model"')
    for file in release.iterdir():
        assert not path.search(contents(file.read_bytes())), file.name
