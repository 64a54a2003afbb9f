// Dividing a batch among threads.
//
// Each thread works through a contiguous share, so that what it fetches ahead is its own. It then
// helps with the other shares, since ties, iterations and busy cores make the work uneven.
#pragma once

#include <cstdint>

namespace utp {

struct Share;
class Watch;

// Thrown out of a kernel when the caller has asked for the call to end.
struct Interrupted {};

// One thread's way through the shares. Its methods stay out of the header, which is compiled for
// several instruction sets.
struct Schedule {
  Share* shares;
  int count, own;
  std::int64_t chunk;
  Watch& watch;
  int finished = 0;
  std::int64_t begin = 0, end = 0;

  // Claims the next items [begin, end). Returns false when the batch is done.
  bool advance();

  // Throws Interrupted if the call is to end.
  void poll() const;
};

}  // namespace utp
