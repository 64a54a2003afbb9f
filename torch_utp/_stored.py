"""The names under which results and `Taylor` are pickled, and were by earlier releases."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec

import torch

from . import return_types

# These modules need not exist. Never remove or change a line.
FORMER_HOMES = {
    "torch_utp._eigh": ("BlockEigh", "Eigh", "EighEx", "EigvalshEx"),
    "torch_utp._functions.public": ("Polar",),
    "torch_utp._jet.value": ("Taylor",),
    "torch_utp._qr": ("QR", "QREx"),
    "torch_utp._solvers.determinants": ("Slogdet",),
    "torch_utp._solvers.least_squares": ("Lstsq",),
    "torch_utp._solvers.pivoted": ("QRPivoted",),
    "torch_utp._solvers.singular_values": ("SVD",),
}


def install(taylor: type) -> None:
    """Let pickle and torch.load find every name. Call this once all real modules are imported.

    To find a module, pickle first imports torch_utp, and then looks in `sys.modules` again.
    """
    taylor.__module__ = "torch_utp"
    classes = {name: X for name, X in vars(return_types).items() if hasattr(X, "_fields")}
    classes["Taylor"] = taylor
    paths = {f"{cls.__module__}.{name}": cls for name, cls in classes.items()}
    for home, names in FORMER_HOMES.items():
        for module in home.rpartition(".")[0], home:
            sys.modules.setdefault(module, module_from_spec(ModuleSpec(module, None)))
        for name in names:
            paths[f"{home}.{name}"] = vars(sys.modules[home])[name] = classes[name]
    # A user who allows type(result) allows only today's name. These classes just hold tensors.
    torch.serialization.add_safe_globals([(cls, path) for path, cls in paths.items()])
