// Prints the float64 flops per second of back-to-back fused multiply-adds on argv[1] threads.
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <thread>
#include <vector>

#if defined(__AVX512F__)
constexpr int kWidth = 8;
#elif defined(__AVX__)
constexpr int kWidth = 4;
#else
constexpr int kWidth = 2;
#endif
using Vector = double __attribute__((vector_size(8 * kWidth)));
constexpr int kChains = 12, kSteps = 2000000;
volatile double seed = 0.5;

void spin() {
  const Vector factor = seed + Vector{}, offset = seed + Vector{};
  Vector chains[kChains];
  for (Vector& chain : chains) chain = seed + Vector{};
  for (int step = 0; step < kSteps; ++step) {
#pragma GCC unroll 12
    for (Vector& chain : chains) chain = chain * factor + offset;
  }
  [[maybe_unused]] volatile double sink;
  for (const Vector& chain : chains)
    for (int lane = 0; lane < kWidth; ++lane) sink = chain[lane];
}

int main(int, char** arguments) {
  const int count = std::atoi(arguments[1]);
  double best = 1e30;
  for (int round = 0; round < 20; ++round) {
    const auto start = std::chrono::steady_clock::now();
    std::vector<std::thread> threads;
    for (int i = 0; i < count; ++i) threads.emplace_back(spin);
    for (std::thread& thread : threads) thread.join();
    best = std::min(
        best, std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
  }
  std::printf("%g\n", 2.0 * kWidth * kChains * kSteps * count / best);
}
