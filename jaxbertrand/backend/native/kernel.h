// What the handler asks of the kernel. The names are those of games/sums.py.
#pragma once

#include <cstddef>
#include <cstdint>

namespace jaxbertrand {

// The five sums of the first-order conditions, or a product with their Jacobian or its transpose.
enum class Job : int32_t { kSums, kForward, kTransposed };

constexpr int64_t kResultRows = 6;   // The log of each product's scale, then five sums.
constexpr int64_t kAlignment = 64;   // No vector is wider, in bytes.
constexpr int64_t kWidestBlock = 4;  // The vectors of draws that are worked on together.

// Draws by products, where either axis may be broadcast. It is absent if `data` is null.
template <typename T>
struct Matrix {
  const T* data;
  int64_t draw_stride;
  bool by_product;
};

// Some draws of one market. Utility is `utility + mean + tastes · characteristics`, plus
// −α price, or α log(1 − price / income) if there is an income.
template <typename T>
struct Task {
  Job job;
  int64_t first_draw, last_draw, products, factors, firm_count;
  Matrix<T> utility, alpha, income;
  const T *mean, *tastes, *characteristics, *outside, *weights, *prices, *margins;
  const T *retained, *direction, *direction_log_scale;  // Only for products with the Jacobian.
  const int32_t* firms;
  const bool *available, *sold;
  T* result;  // kResultRows × products
};

// The memory that a task works in, in units of kAlignment bytes.
constexpr int64_t ScratchSize(int64_t products, int64_t factors, int64_t firms) {
  return (3 * kWidestBlock + 7) * products + kWidestBlock * factors + 3 * kWidestBlock * firms;
}

struct Rows;   // See intervals.h.
struct Trial;  // See trial.h.

struct Kernel {
  const char* instructions;
  void (*run32)(const Task<float>&, void* scratch);
  void (*run64)(const Task<double>&, void* scratch);
  void (*extend)(const Rows&, void* scratch);
  void (*imply)(const Trial&, int64_t market, void* scratch);
};

// The build gives it another name for each set of instructions.
void Imply(const Trial& trial, int64_t market, void* scratch);

// kernel.cc is compiled once for each of these.
extern const Kernel kBaseline, kAvx2, kAvx512;

// `level` is a place among those, of which the processor may support fewer.
const Kernel& KernelAt(int32_t level);

}  // namespace jaxbertrand
