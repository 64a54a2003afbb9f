"""Builds the compiled modules with CMake and Ninja. docs/install.md lists the switches."""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).parent.resolve()


def tell(text: str) -> None:
    """Write to the terminal, if there is one that our output does not reach: pip hides it."""
    if not sys.stdout.isatty():
        with contextlib.suppress(OSError), open("CON" if os.name == "nt" else "/dev/tty", "w") as f:
            f.write(text)


def obstacle() -> str | None:
    """Why the kernels cannot be compiled here."""
    if sys.platform == "win32":
        return "they do not build on Windows"
    named = shlex.split(os.environ.get("CXX", ""))[:1]
    compiler = next(filter(None, map(shutil.which, named or ["c++", "g++", "clang++"])), None)
    # Without its developer tools, macOS has a stub by that name.
    if not compiler or subprocess.run([compiler, "--version"], capture_output=True).returncode:
        return f"CXX={named[0]} does not run" if named else "there is no C++ compiler"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "Python's headers are missing"
    return None


def wants_kernels() -> bool:
    choice = os.environ.get("UTP_KERNELS", "AUTO").upper()
    if choice not in ("AUTO", "ON", "OFF"):
        raise SystemExit(f"UTP_KERNELS must be AUTO, ON or OFF, not {choice}.")
    reason = "UTP_KERNELS is OFF" if choice == "OFF" else obstacle()
    if reason and choice == "ON":
        raise SystemExit(f"torch_utp cannot compile its kernels: {reason}. See docs/install.md.")
    if reason and {"bdist_wheel", "editable_wheel", "build", "build_ext"} & set(sys.argv):
        message = f"torch_utp goes without its kernels, and will be slower: {reason}.\n"
        sys.stderr.write(message)
        tell(f"\n{message}")
    return reason is None


def find_tool(name: str) -> str:
    path = shutil.which(name) or shutil.which(name, path=sysconfig.get_path("scripts"))
    if path is None:
        raise SystemExit(f"torch_utp is built with {name}. Get it with: pip install {name}")
    return path


def run_with_progress(command: list[str | Path]) -> None:
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, errors="replace") as build:
        for line in build.stdout:
            print(line, end="", flush=True)
            if step := re.match(r"\[(\d+)/(\d+)\]", line):
                end = "\n" * (step[1] == step[2])
                tell(f"\r  Compiling torch_utp's kernels: {step[1]} of {step[2]} files {end}")
    if build.returncode:
        raise SystemExit("torch_utp's kernels did not compile. UTP_KERNELS=OFF installs without.")


class CMakeBuild(build_ext):
    """Installs every module that CMake builds into the package. Ninja skips what is current."""

    def run(self) -> None:
        import pybind11

        cmake, tree = find_tool("cmake"), Path(self.build_temp).resolve()
        package = Path(self.get_ext_fullpath("torch_utp._cpu")).resolve().parent
        options = {
            "CMAKE_BUILD_TYPE": "Release",
            "CMAKE_MAKE_PROGRAM": find_tool("ninja"),
            "Python_EXECUTABLE": sys.executable,
            "pybind11_DIR": pybind11.get_cmake_dir(),
        } | {name: value for name, value in os.environ.items() if name.startswith("UTP_")}
        options.pop("UTP_KERNELS", None)
        definitions = [f"-D{name}={value}" for name, value in options.items()]
        # Without -U, the cache would keep a switch that the environment no longer sets.
        configure = ["-S", ROOT, "-B", tree, "-G", "Ninja", "-U", "UTP_*", *definitions]
        subprocess.run([cmake, *configure], check=True)
        run_with_progress([cmake, "--build", tree])
        install = ["--install", tree, "--component", "modules", "--prefix", package]
        subprocess.run([cmake, *install], check=True)

        # A module that this configuration leaves out must not survive from an earlier one.
        manifest = (tree / "install_manifest_modules.txt").read_text(encoding="utf-8")
        installed = {Path(line).name for line in manifest.splitlines()}
        for module in package.glob(f"*{sysconfig.get_config_var('EXT_SUFFIX')}"):
            if module.name not in installed:
                module.unlink()


if wants_kernels():
    setup(ext_modules=[Extension("torch_utp._cpu", sources=[])], cmdclass={"build_ext": CMakeBuild})
else:
    setup()
