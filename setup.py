"""Builds the compiled modules with CMake and Ninja. docs/development.md lists the switches."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).parent.resolve()


def find_tool(name: str) -> str:
    path = shutil.which(name) or shutil.which(name, path=sysconfig.get_path("scripts"))
    if path is None:
        raise SystemExit(f"torch_utp is built with {name}. Get it with: pip install {name}")
    return path


class CMakeBuild(build_ext):
    """Installs every module that CMake builds into the package. Ninja skips what is current."""

    def run(self) -> None:
        cmake, tree = find_tool("cmake"), Path(self.build_temp).resolve()
        package = Path(self.get_ext_fullpath("torch_utp._cpu")).resolve().parent
        options = {
            "CMAKE_BUILD_TYPE": "Release",
            "CMAKE_MAKE_PROGRAM": find_tool("ninja"),
            "Python_EXECUTABLE": sys.executable,
            "pybind11_DIR": pybind11.get_cmake_dir(),
        } | {name: value for name, value in os.environ.items() if name.startswith("UTP_")}
        definitions = [f"-D{name}={value}" for name, value in options.items()]
        for arguments in (
            # Without -U, the cache would keep a switch that the environment no longer sets.
            ["-S", ROOT, "-B", tree, "-G", "Ninja", "-U", "UTP_*", *definitions],
            ["--build", tree],
            ["--install", tree, "--component", "modules", "--prefix", package],
        ):
            subprocess.run([cmake, *arguments], check=True)

        # A module that this configuration leaves out must not survive from an earlier one.
        manifest = (tree / "install_manifest_modules.txt").read_text(encoding="utf-8")
        installed = {Path(line).name for line in manifest.splitlines()}
        for module in package.glob(f"*{sysconfig.get_config_var('EXT_SUFFIX')}"):
            if module.name not in installed:
                module.unlink()


setup(ext_modules=[Extension("torch_utp._cpu", sources=[])], cmdclass={"build_ext": CMakeBuild})
