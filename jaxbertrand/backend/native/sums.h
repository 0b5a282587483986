// One market's sums over draws, made in parts that XLA's threads may share.
#pragma once

#include <cmath>

#include "operands.h"
#include "threads.h"

namespace jaxbertrand {

template <typename T>
class Summer {
 public:
  Summer(const Kernel& kernel, ffi::ThreadPool& pool, const Operands<T>& operands)
      : kernel_(kernel), pool_(pool), length_(operands.PartLength(kWidestBlock, kMostParts)) {}

  // It writes the task's `result`.
  void operator()(const Task<T>& market) const {
    const int64_t parts = Ceil(market.last_draw, length_);
    if (parts == 1) return Run(market);
    // The first part writes to the result, and the others to spare rows.
    const int64_t size = (1 + market.SumCount()) * market.products;
    const std::unique_ptr<T[]> spare(new T[(parts - 1) * size]);
    ShareTurns(pool_, parts, parts, [&](int64_t k) {
      Task<T> part = market;
      part.first_draw = k * length_;
      part.last_draw = std::min(part.first_draw + length_, market.last_draw);
      if (k > 0) part.result = &spare[(k - 1) * size];
      Run(part);
    });
    for (int64_t k = 1; k < parts; ++k) Add(&spare[(k - 1) * size], market);
  }

 private:
  static constexpr int64_t kMostParts = 64;  // Their sums are kept until every part is done.

  void Run(const Task<T>& part) const {
    Line* const scratch = Scratch(part.ScratchSize());
    if constexpr (sizeof(T) == 4) kernel_.run32(part, scratch);
    if constexpr (sizeof(T) == 8) kernel_.run64(part, scratch);
  }

  // Adds one part's sums to the market's, on the larger of their scales.
  static void Add(const T* part, const Task<T>& market) {
    const int64_t n = market.products;
    T* const total = market.result;
    for (int64_t j = 0; j < n; ++j) {
      const T top = std::max(part[j], total[j]);
      const T a = part[j] == top ? 1 : std::exp(part[j] - top);
      const T b = total[j] == top ? 1 : std::exp(total[j] - top);
      total[j] = top;
      for (int64_t k = j + n; k < (1 + market.SumCount()) * n; k += n) {
        total[k] = a * part[k] + b * total[k];
      }
    }
  }

  const Kernel& kernel_;
  ffi::ThreadPool& pool_;
  const int64_t length_;
};

}  // namespace jaxbertrand
