// Fetches the next matrices into the L2 cache while the arithmetic on these runs.
//
// A kernel loads, computes and stores, so memory would idle for most of the time and stall the core
// for the rest. Instead, each load or store queues the memory that the same call will touch for the
// next matrices, and the short steps of the kernel fetch a few lines of it each. Those numbers
// are tuned to about one line in 10 ns, which is what a core can draw from memory.
#pragma once

#include <cstdint>

#include "bundle.h"
#include "schedule.h"

namespace utp::UTP_TARGET {

class Lookahead {
 public:
  explicit Lookahead(const Schedule& schedule) : schedule_(schedule) {}

  // One item of very high order can take minutes, so its long convolutions can be interrupted.
  void before_product(int terms) const {
    if (__builtin_expect(terms > 64, 0)) schedule_.poll();
  }

  // Queues as many bytes again, which follow these.
  void expect(const void* data, std::int64_t bytes) {
    if (bytes > kLongest) return;
    const std::uintptr_t next = reinterpret_cast<std::uintptr_t>(data) + bytes;
    // Whatever of these bytes is still queued comes too late.
    if (taken_ != queued_ && queue_[taken_ % kCapacity].end == next)
      current_ = queue_[taken_++ % kCapacity];
    if (current_.end == next) current_.begin = next;
    if (queued_ - taken_ < kCapacity) queue_[queued_++ % kCapacity] = {next, next + bytes};
  }

  template <int Lines = 4>
  void step() {
    if (current_.begin >= current_.end) {
      if (taken_ == queued_) return;
      current_ = queue_[taken_++ % kCapacity];
    }
    const char* const lines = reinterpret_cast<const char*>(current_.begin);
    UTP_UNROLL for (int k = 0; k < Lines; ++k) __builtin_prefetch(lines + k * kLine, 0, 2);
    current_.begin += Lines * kLine;
  }

 private:
  static constexpr unsigned kLine = 64, kCapacity = 64;
  // A dozen longer stretches would crowd the workspace out of the cache.
  static constexpr std::int64_t kLongest = 48 << 10;
  struct Stretch {
    std::uintptr_t begin, end;
  };

  const Schedule& schedule_;
  Stretch current_ = {0, 0};
  unsigned queued_ = 0, taken_ = 0;
  Stretch queue_[kCapacity];
};

}  // namespace utp::UTP_TARGET
