// A loop whose turns XLA's threads may share.
#pragma once

#include <algorithm>
#include <atomic>
#include <functional>
#include <memory>
#include <new>
#include <thread>

#include "xla/ffi/api/ffi.h"

namespace jaxbertrand {

// Calls `turn` with each number below `count`, on up to `threads` threads. The caller takes turns
// too, and waits only for turns that have begun. So it never waits for a thread that is busy.
inline void ShareTurns(xla::ffi::ThreadPool& pool, int64_t threads, int64_t count,
                       const std::function<void(int64_t)>& turn) {
  if (threads < 2 || count < 2) {
    for (int64_t k = 0; k < count; ++k) turn(k);
    return;
  }
  struct Turns {
    std::atomic<int64_t> begun = 0, ended = 0;
    std::atomic<bool> exhausted = false;
  };
  const auto turns = std::make_shared<Turns>();
  const auto help = [turns, count, call = &turn] {
    for (int64_t k; (k = turns->begun++) < count; ++turns->ended) {
      try {
        (*call)(k);
      } catch (const std::bad_alloc&) {
        turns->exhausted = true;
      }
    }
  };
  for (int64_t k = std::min({threads, count, pool.num_threads()}); k > 1; --k) {
    pool.Schedule([help] { help(); });
  }
  help();
  while (turns->ended < count) std::this_thread::yield();
  if (turns->exhausted) throw std::bad_alloc();
}

}  // namespace jaxbertrand
