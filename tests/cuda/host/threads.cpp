// A grid of real threads. Only barriers order them, so ThreadSanitizer sees any that is missing.
#include "threads.h"

#include <pthread.h>
#include <semaphore.h>

#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <deque>
#include <map>
#include <thread>
#include <vector>

namespace {

void require(bool condition, const char* complaint) {
  if (condition) return;
  std::fprintf(stderr, "%s\n", complaint);
  std::_Exit(1);
}

// Two barriers take turns. With one, a thread that wakes late would seem to ThreadSanitizer to
// follow all that the others did before they came back, and most races would stay hidden.
class Barrier {
 public:
  explicit Barrier(int size) : size_(size) {
    for (pthread_barrier_t& turn : turns_) pthread_barrier_init(&turn, nullptr, size);
  }
  ~Barrier() {
    for (pthread_barrier_t& turn : turns_) pthread_barrier_destroy(&turn);
  }

  // A thread waits once more when it ends. That turns a hang into a complaint.
  void wait(int count, bool ending) {
    std::atomic<int>& ended = ended_[count % 2];
    if (ending) ended.fetch_add(1, std::memory_order_relaxed);
    pthread_barrier_wait(&turns_[count % 2]);
    require(ended.load(std::memory_order_relaxed) == (ending ? size_ : 0),
            "divergent barrier: a thread ended while others waited for it");
  }

 private:
  int size_;
  pthread_barrier_t turns_[2];
  std::atomic<int> ended_[2] = {0, 0};
};

struct Block {
  // Shared memory starts as NaN, which spreads to the results if it is used before it is written.
  Block(int threads, std::size_t shared_bytes) : shared(shared_bytes, char(0xff)), whole(threads) {
    for (unsigned width = 1; width <= 32; width *= 2)
      for (unsigned lane = 0; lane < unsigned(threads); lane += width)
        lanes.try_emplace({lane / 32, unsigned(((1ull << width) - 1) << lane % 32)}, width);
  }

  std::vector<char> shared;
  Barrier whole;
  std::map<std::pair<unsigned, unsigned>, Barrier> lanes;  // by warp and mask
};

struct Thread {
  Block* block;
  int skipped, met;
  Barrier* barrier;
  int waited;
};
thread_local Thread self;

void wait_at(Barrier& barrier) {
  require(!self.barrier || self.barrier == &barrier, "a thread changed its barrier or its mask");
  self.barrier = &barrier;
  if (++self.met != self.skipped) barrier.wait(self.waited++, false);
}

// Under a sanitizer, starting a thread takes longer than most kernels, so threads are kept. Each
// has its own semaphores, which order it with the launching thread and with no other.
class Worker {
 public:
  Worker() {
    sem_init(&started_, 0, 0), sem_init(&ended_, 0, 0);
    std::thread([this] {
      for (;; sem_post(&ended_)) pass(started_), task_();
    }).detach();
  }

  void start(std::function<void()> task) { task_ = std::move(task), sem_post(&started_); }
  void join() { pass(ended_); }

 private:
  static void pass(sem_t& gate) {
    while (sem_wait(&gate) != 0) continue;
  }

  sem_t started_, ended_;
  std::function<void()> task_;
};

}  // namespace

char* utp::cuda::shared_memory() { return self.block->shared.data(); }

bool __isShared(const void* pointer) {
  const std::vector<char>& shared = self.block->shared;
  return pointer >= shared.data() && pointer < shared.data() + shared.size();
}

void __syncthreads() { wait_at(self.block->whole); }

void __syncwarp(unsigned mask) {
  const unsigned thread = threadIdx.y * blockDim.x + threadIdx.x;
  require(blockDim.x * blockDim.y % 32 == 0, "__syncwarp in a block that is not of whole warps");
  require(mask >> thread % 32 & 1, "a lane is not in its own mask");
  const auto found = self.block->lanes.find({thread / 32, mask});
  require(found != self.block->lanes.end(), "a mask is not an aligned run of lanes");
  wait_at(found->second);
}

void run_grid(dim3 grid, dim3 block, std::size_t shared_bytes, int skipped,
              const std::function<void()>& kernel) {
  const unsigned size = block.x * block.y;
  std::deque<Block> blocks;
  for (unsigned b = 0; b < grid.x; ++b) blocks.emplace_back(size, shared_bytes);
  static auto& workers = *new std::deque<Worker>;
  while (workers.size() < grid.x * size) workers.emplace_back();
  for (unsigned t = 0; t < grid.x * size; ++t)
    workers[t].start([&, t] {
      gridDim = grid, blockDim = block;
      blockIdx = {t / size, 0, 0}, threadIdx = {t % block.x, t % size / block.x, 0};
      self = {&blocks[blockIdx.x], skipped, 0, nullptr, 0};
      kernel();
      if (self.barrier) self.barrier->wait(self.waited, true);
    });
  for (unsigned t = 0; t < grid.x * size; ++t) workers[t].join();
}
