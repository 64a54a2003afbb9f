#!/usr/bin/env bash
# Builds a manylinux wheel with every instruction set into dist/, and tries it without a compiler.
# Start it with `make wheel`.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

UTP_KERNELS=ON UTP_INSTRUCTION_SETS=all python -m build --wheel --outdir "$scratch/raw" .
# torch has loaded its own libgomp by the time the module asks for one. A copy would be a second.
python -m auditwheel repair --exclude libgomp.so.1 --wheel-dir "$scratch/wheel" "$scratch"/raw/*.whl
wheel=$(echo "$scratch"/wheel/*manylinux*.whl)

python=$(command -v python)
cp scripts/use_wheel.py "$scratch"
(
  cd "$scratch"
  export PATH=/nowhere PYTHONPATH=$scratch/package
  "$python" -m pip install --quiet --no-deps --no-index --target package "$wheel"
  "$python" -m torch_utp
  "$python" -W error::UserWarning use_wheel.py
)
mkdir -p dist
mv "$wheel" dist
echo "Wrote dist/$(basename "$wheel")"
