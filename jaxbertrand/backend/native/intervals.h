// What native_intervals.py asks of the kernel. The names are those of proof/intervals.py.
#pragma once

#include <cstdint>

namespace jaxbertrand {

enum class Form : int64_t { kIncome = -1, kLinear = 0, kLog = 1 };
enum ByDraw {
  kLogOdds,
  kAlpha,
  kIncome,
  kWeights,
  kChosen,
  kProfit,
  kRest,
  kPart,
  kBalance,
  kOtherPart,
  kOtherBalance
};

constexpr int kQuarterPoints = 13;
constexpr int kVectorsOfDraws = 14;  // The scratch memory has so many numbers for each draw.

struct Limits {
  double slope, cost, price, allowed, rounding, end, first;
};

struct Enclosure {
  double at, stride, bound, peak, height, done;
};

struct Rows {
  Form form;
  int64_t count, draws, turns, left;
  const double* by_draw[kOtherBalance + 1];  // Each is count × draws. The last two may be null.
  const double* quarters;                    // 4 × kQuarterPoints
  const Limits* limits;
  Enclosure* enclosures;
};

// The build gives it another name for each set of instructions.
void Extend(const Rows& rows, void* scratch);

}  // namespace jaxbertrand
