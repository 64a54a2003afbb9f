#!/usr/bin/env bash
# Compiles the CPU kernels for aarch64, and runs their tests under qemu-user, with Python and torch
# staying on this machine. Start it with `make test-arm`.
set -euo pipefail
cd "$(dirname "$0")/.."
tree=build/aarch64
mkdir -p $tree
compiler=(aarch64-linux-gnu-g++ -std=c++17 -O1 -Wall -Wextra -Werror -ffp-contract=off -fno-math-errno)

for real in float double; do
  for group in 0 1 2 products; do
    [[ $group == products ]] && source=products || source=instances
    "${compiler[@]}" -DUTP_TARGET=baseline -DUTP_REAL=$real -DUTP_GROUP=$group \
      -c csrc/cpu/$source.cpp -o $tree/$real-$group.o
  done
done
"${compiler[@]}" -static tests/external/foreign_kernels.cpp csrc/cpu/batch.cpp $tree/*.o -o $tree/kernels

FOREIGN_KERNELS="qemu-aarch64 $tree/kernels" PYTHONPATH=.:tests/external \
  pytest -q -s -p foreign_kernels -k baseline "$@" \
  tests/kernels/test_{function_sweep,kernel_values,kernel_independence}.py tests/eigh/test_eigh_sweep.py
