// Letting the caller end a long call, as Ctrl-C should.
#pragma once

#include <atomic>
#include <chrono>
#include <thread>

namespace utp {

// Whether the call is to end. Only the calling thread may ask, and asking is slow.
using Question = bool (*)();

class Watch {
 public:
  explicit Watch(Question question) : question_(question) {}

  // Thread 0 is the caller's, and asks when it is time.
  bool ends(int thread) {
    if (thread == 0 && !ended() && Clock::now() > next_) {
      ended_.store(question_(), std::memory_order_relaxed);
      next_ = Clock::now() + kInterval;
    }
    return ended();
  }

  bool ended() const { return ended_.load(std::memory_order_relaxed); }

  // Each of the threads calls this last. Thread 0 goes on asking while the others take long.
  void finish(int thread, int threads) {
    ++finished_;
    if (thread != 0) return;
    const Clock::time_point patience = Clock::now() + kInterval;
    while (finished_ < threads && !ends(0))
      Clock::now() < patience ? std::this_thread::yield() : std::this_thread::sleep_for(kNap);
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kInterval{100}, kNap{1};

  Question question_;
  Clock::time_point next_ = Clock::now() + kInterval;
  std::atomic<bool> ended_ = false;
  alignas(64) std::atomic<int> finished_ = 0;
};

}  // namespace utp
