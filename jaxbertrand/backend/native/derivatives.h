// What the handler asks of the derivatives of the sums. games/native_derivatives.py explains them.
#pragma once

#include "kernel.h"

namespace jaxbertrand {

// A product with the Jacobian of the sums in prices, one with its transpose, or a reverse pass to
// every parameter. Each leaves out what a product's own price does to its sums directly.
enum class Job : int32_t { kForward, kTransposed, kPullback };

constexpr int64_t kDerivativeBlock = 4;  // The vectors of draws that are worked on together.

// Where a reverse pass writes what has a row for each draw. Any of them may be null.
template <typename T>
struct Gradients {
  T *utility, *tastes, *alpha, *income, *outside, *weights;
};

template <typename T>
struct Derivative {
  Task<T> market;  // Its `result` has the rows that `ResultSize` describes.
  Job job;
  // Three rows each, with a column for each product. The first has the factors of L, L D and L D π.
  // The second has the change in the margin, in the margin times the price, and in the price.
  const T *of_sums, *of_prices;
  const T* vector;
  const T* log_scale;  // Null if every product is sold, and its sums are on their true scale.
  // Room for the choices of each block of the task, or null. If `known`, they are there already.
  void* choices;
  bool known;
  Gradients<T> gradients;

  constexpr bool IsUniform() const { return !market.income.data && !market.alpha.by_column; }

  // A reverse pass has a row each for prices, margins and mean utilities, then the characteristics,
  // then each group's 1 − ρ. In the place of the whole market's is the weight on rivals.
  constexpr int64_t ResultSize() const {
    if (job != Job::kPullback) return market.products;
    return (3 + market.factors) * market.products + market.GroupCount();
  }

  // These are in units of kAlignment bytes. The first is for kDerivativeBlock of those of draws.
  constexpr int64_t ChoicesSize() const {
    const int64_t arrays = 1 + !IsUniform() + (log_scale != nullptr);
    const int64_t rest = 3 + 4 * market.GroupCount() + 2 * market.MostHoldings();
    return kDerivativeBlock * (arrays * market.products + rest);
  }
  constexpr int64_t ScratchSize() const {
    const int64_t by_product = (IsUniform() ? 1 : 5) * market.products + market.factors;
    const int64_t by_group = 8 * market.GroupCount() + 2 * market.MostHoldings();
    return ChoicesSize() + kDerivativeBlock * (by_product + by_group) + 4 * market.products +
           market.TreeSize() + market.MostHoldings() + 16;
  }
};

}  // namespace jaxbertrand
