#!/usr/bin/env bash
# Builds one wheel, and runs it outside the checkout under two versions of torch: that of the given
# Python, and a CUDA build in a temporary environment (a download of several gigabytes).
#
#   scripts/check_wheel.sh PYTHON [WHEEL]
set -euo pipefail
python=$(realpath --no-symlinks "$(command -v "$1")")
wheel=${2:+$(realpath "$2")}
other=${OTHER_TORCH:-torch==2.14.1}
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'jobs -p | xargs -r kill; wait; rm -rf "$scratch"' EXIT

"$python" -m venv --without-pip "$scratch/other"
"$python" -m pip --python "$scratch/other/bin/python" install --quiet --no-compile "$other" numpy &
installer=$!

if [[ -z $wheel ]]; then
  "$python" -m pip wheel --quiet --no-deps --wheel-dir "$scratch" .
  wheel=$(echo "$scratch"/*.whl)
fi
"$python" -m pip install --quiet --no-deps --target "$scratch/package" "$wheel"
wait "$installer"

cp scripts/use_wheel.py "$scratch"
cd "$scratch"
export PYTHONPATH=$scratch/package
"$python" -m torch_utp
"$python" -W error::UserWarning use_wheel.py
other/bin/python -m torch_utp
other/bin/python -W error::UserWarning use_wheel.py --cuda-build
