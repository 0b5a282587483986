// What the handler asks of the kernel. The names are those of games/sums.py.
#pragma once

#include <cstddef>
#include <cstdint>

namespace jaxbertrand {

// What the caller needs of a market: nothing, every digit, or only those of float32.
enum class Accuracy : int32_t { kNone, kFull, kRough };

constexpr int64_t kAlignment = 64;   // No vector is wider, in bytes.
constexpr int64_t kWidestBlock = 5;  // The vectors of draws that are worked on together.

// Either axis may be broadcast. It is absent if `data` is null.
template <typename T>
struct Matrix {
  const T* data;
  int64_t row_stride;
  bool by_column;
};

// Each product's group, and each group's ρ. There are none if `count` is 0.
template <typename T>
struct Nests {
  const int32_t* index;
  const T* rho;
  int64_t count;
};

// Some draws of one market. Utility is `utility + mean + tastes · characteristics`, plus
// −α price, or α log(1 − price / income) if there is an income. A firm's weight on another's profit
// is in `between`, or if that is absent it is `rivals`.
template <typename T>
struct Task {
  Accuracy accuracy;
  int64_t first_draw, last_draw, products, factors, firm_count;
  Matrix<T> utility, alpha, income, costs, between;
  Nests<T> subnests, nests;
  T rivals;
  const T *mean, *tastes, *characteristics, *outside, *weights, *prices, *margins;
  const int32_t* firms;
  const bool *available, *sold;
  T* result;  // By product: the log of its scale, five sums, and a sixth if there are `costs`.

  constexpr int64_t SumCount() const { return costs.data ? 6 : 5; }
  constexpr int64_t GroupCount() const { return subnests.count + nests.count + 1; }
  // The most pairs of a group and a firm that has products in it.
  constexpr int64_t MostHoldings() const {
    const int64_t pairs = GroupCount() * firm_count, most = 3 * products;
    return pairs < most ? pairs : most;
  }
  // The memory of its groups, and all that its sums work in, in units of kAlignment bytes.
  constexpr int64_t TreeSize() const {
    return GroupCount() + (products + MostHoldings()) / 3 + firm_count / 16 + 4;
  }
  constexpr int64_t ScratchSize() const {
    const int64_t blocks = 4 * products + factors + 5 * GroupCount() + 2 * MostHoldings();
    return kWidestBlock * blocks + 6 * (products + 16) + TreeSize() + 8;
  }
};

constexpr int64_t kMostMemory = 16;

// The operands of `Anderson.mix`. `targets` and `steps` have `memory` rows, of which `count` are
// known.
template <typename T>
struct Mixing {
  int64_t length, memory, count;
  const T *targets, *steps, *point, *step, *weights;
  T* move;
};

struct Rows;   // See intervals.h.
struct Trial;  // See trial.h.
template <typename T>
struct Derivative;  // See derivatives.h.

struct Kernel {
  const char* instructions;
  void (*run32)(const Task<float>&, void* scratch);
  void (*run64)(const Task<double>&, void* scratch);
  void (*differentiate32)(const Derivative<float>&, void* scratch);
  void (*differentiate64)(const Derivative<double>&, void* scratch);
  void (*mix32)(const Mixing<float>&);
  void (*mix64)(const Mixing<double>&);
  void (*extend)(const Rows&, void* scratch);
  void (*imply)(const Trial&, int64_t market, void* scratch);
};

// The build gives these other names for each set of instructions.
void Differentiate(const Derivative<float>& derivative, void* scratch);
void Differentiate(const Derivative<double>& derivative, void* scratch);
void Mix(const Mixing<float>& mixing);
void Mix(const Mixing<double>& mixing);
void Imply(const Trial& trial, int64_t market, void* scratch);

// kernel.cc is compiled once for each of these.
extern const Kernel kBaseline, kAvx2, kAvx512;

// `level` is a place among those, of which the processor may support fewer.
const Kernel& KernelAt(int32_t level);

}  // namespace jaxbertrand
