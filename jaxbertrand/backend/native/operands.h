// Checks the operands that describe a batch of markets, and gives a task for each market.
#pragma once

#include <algorithm>
#include <array>
#include <new>
#include <string>
#include <vector>

#include "kernel.h"
#include "xla/ffi/api/ffi.h"

namespace jaxbertrand {

namespace ffi = xla::ffi;

// The operands in order, and the axes of each after those of the batch. S counts draws, J products
// and K factors, and * is any length. A small letter may also be 1, and an operand that starts with
// ? may be empty.
enum Operand {
  kUtility,
  kMean,
  kTastes,
  kCharacteristics,
  kAlpha,
  kIncome,
  kOutside,
  kWeights,
  kCosts,
  kSubnestRho,
  kNestRho,
  kBetween,
  kRivals,
  kPrices,
  kMargins,
  kFirms,
  kSubnests,
  kNests,
  kAccuracy,
  kAvailable,
  kSold,
  kOperands
};
inline const std::string kAxes[kOperands] = {"?SJ", "J",   "SK", "JK", "sj", "?sj", "S",
                                             "S",   "?SJ", "*",  "*",  "**", "",    "J",
                                             "J",   "J",   "J",  "J",  "",   "J",   "J"};

inline int64_t Ceil(int64_t a, int64_t b) { return (a + b - 1) / b; }

// Memory for a kernel to work in.
struct alignas(kAlignment) Line {
  char bytes[kAlignment];
};

// Lines that a thread keeps from call to call, since fresh pages cost as much as a pass over them.
inline Line* Reserve(std::vector<Line>& lines, size_t size) {
  if (lines.size() < size) {
    lines = {};
    lines.resize(size);
  }
  return lines.data();
}

inline Line* Scratch(size_t size) {
  thread_local std::vector<Line> lines;
  return Reserve(lines, size);
}

// The arrays among a call's operands or results, or fewer if one of them is no array.
inline std::vector<ffi::AnyBuffer> Arrays(ffi::RemainingArgs operands) {
  std::vector<ffi::AnyBuffer> arrays;
  for (size_t k = 0; k < operands.size(); ++k) {
    const auto buffer = operands.get<ffi::AnyBuffer>(k);
    if (buffer.has_value()) arrays.push_back(buffer.value());
  }
  return arrays;
}

inline ffi::Error Refusal(const std::string& fault) {
  return ffi::Error::InvalidArgument("jaxbertrand's kernel cannot take " + fault);
}

// Calls `run` with a zero of the type of `result`, and with the kernel of this `level`.
template <typename Run>
ffi::Error WithFloatType(const ffi::AnyBuffer& result, int32_t level, Run run) {
  if (level < 0) return Refusal("these options");
  try {
    if (result.element_type() == ffi::F32) return run(0.0f, KernelAt(level));
    if (result.element_type() == ffi::F64) return run(0.0, KernelAt(level));
  } catch (const std::bad_alloc&) {
    return ffi::Error::Internal("jaxbertrand ran out of memory");
  }
  return Refusal("a result that is neither float32 nor float64");
}

template <typename T>
class Operands {
 public:
  // `like` is a result whose last two axes are not the batch's. The last one counts products.
  // Operands with `further` axes may follow the usual ones. They are of type T, or int32 after a #.
  Operands(std::vector<ffi::AnyBuffer> in, const ffi::AnyBuffer& like,
           const std::vector<std::string>& further = {})
      : in_(std::move(in)) {
    fault = Check(like, further);
    if (!fault.empty()) return;
    Places first{};
    for (size_t k = 0; k < in_.size(); ++k) first[k] = static_cast<char*>(in_[k].untyped_data());
    AddMarkets(0, first);
  }

  static constexpr size_t kMostFurther = 11;
  struct Market {
    Task<T> task;
    std::array<const void*, kMostFurther> further;  // Null for one that is empty.
  };

  std::string fault;  // What is wrong, if anything.
  std::vector<Market> markets;
  int64_t draws = 0, products = 0;

  // How many threads the markets that are active can keep busy. Any other work on a product is
  // given as the number of draws that it is worth.
  int64_t UsefulThreads(int64_t other_work = 0) const {
    const auto is_active = [](const Market& m) { return m.task.accuracy != Accuracy::kNone; };
    return std::count_if(markets.begin(), markets.end(), is_active) * (draws + other_work) *
           products / kThreadCells;
  }

  // The draws in each part of a market, of which there are at most `most`. It depends on the shape
  // alone, and parts are added in order, so no result depends on the number of threads.
  int64_t PartLength(int64_t block_vectors, int64_t most) const {
    const int64_t parts =
        std::clamp<int64_t>(std::min(draws * products / kPartCells, draws / kPartDraws), 1, most);
    const int64_t block = block_vectors * kAlignment / sizeof(T);
    return parts == 1 ? draws : Ceil(Ceil(draws, parts), block) * block;
  }

 private:
  static constexpr int64_t kPartCells = 3 << 14;    // A part is worth the sums that it must add up,
  static constexpr int64_t kPartDraws = 240;        // which grow with its products.
  static constexpr int64_t kThreadCells = 1 << 15;  // Less work does not repay waking a thread.
  using Places = std::array<const char*, kOperands + kMostFurther>;

  std::string Check(const ffi::AnyBuffer& like, const std::vector<std::string>& further) {
    if (in_.size() != kOperands + further.size()) return "this number of operands";
    const auto shape = like.dimensions();
    if (shape.size() < 2) return "the result's shape";
    if (in_[kTastes].dimensions().size() != shape.size()) return "the rank of tastes";
    batch_.assign(shape.begin(), shape.end() - 2);
    products = shape.back();
    draws = in_[kTastes].dimensions()[batch_.size()];
    factors_ = in_[kTastes].dimensions().back();
    if (draws < 1 || products < 1) return "an empty market";
    for (size_t k = 0; k < in_.size(); ++k) {
      const std::string& axes = k < kOperands ? kAxes[k] : further[k - kOperands];
      const bool is_integer = (k >= kFirms && k < kAvailable) || axes[0] == '#';
      const bool is_flag = k == kAvailable || k == kSold;
      const auto type = is_integer ? ffi::S32 : is_flag ? ffi::PRED : like.element_type();
      if (in_[k].element_type() != type) return "the type of operand " + std::to_string(k);
      if (!Fits(in_[k], axes)) return "the shape of operand " + std::to_string(k);
    }
    const auto between = in_[kBetween].dimensions();
    most_firms_ = between.back() ? between.back() : products;
    if (between.back() != between[batch_.size()])
      return "weights between firms that are not square";
    if (in_[kSubnestRho].element_count() && !in_[kNestRho].element_count()) return "subnests alone";
    return "";
  }

  // One more than the highest index. A negative one wraps round to one that is too large.
  int64_t Count(const int32_t* index) const {
    uint32_t last = 0;
    for (int64_t j = 0; j < products; ++j) last = std::max<uint32_t>(last, index[j]);
    return int64_t{last} + 1;
  }

  bool Fits(const ffi::AnyBuffer& buffer, const std::string& axes) const {
    const bool optional = axes[0] == '?', marked = optional || axes[0] == '#';
    const auto shape = buffer.dimensions();
    if (shape.size() != batch_.size() + axes.size() - marked) return false;
    for (size_t k = 0; k < batch_.size(); ++k) {
      if (shape[k] != batch_[k] && shape[k] != 1) return false;
    }
    if (optional && buffer.element_count() == 0) return true;
    for (size_t k = batch_.size(); k < shape.size(); ++k) {
      const char axis = axes[k - batch_.size() + marked], name = axis & ~0x20;
      const int64_t length = name == 'S' ? draws : name == 'J' ? products : factors_;
      if (axis != '*' && shape[k] != length && !(axis != name && shape[k] == 1)) return false;
    }
    return true;
  }

  // `at` has the first market's place in each operand, whose batch axes may be broadcast.
  void AddMarkets(size_t axis, Places at) {
    if (axis == batch_.size()) return AddMarket(at);
    std::array<int64_t, kOperands + kMostFurther> strides{};
    for (size_t k = 0; k < in_.size(); ++k) {
      const auto shape = in_[k].dimensions();
      strides[k] = shape[axis] > 1 ? ffi::ByteWidth(in_[k].element_type()) : 0;
      for (size_t later = axis + 1; later < shape.size(); ++later) strides[k] *= shape[later];
    }
    for (int64_t market = 0; market < batch_[axis]; ++market) {
      AddMarkets(axis + 1, at);
      for (size_t k = 0; k < in_.size(); ++k) at[k] += strides[k];
    }
  }

  void AddMarket(const Places& at) {
    Market& market = markets.emplace_back(Market{Describe(at), {}});
    for (size_t k = kOperands; k < in_.size(); ++k) {
      if (in_[k].element_count()) market.further[k - kOperands] = at[k];
    }
    Task<T>& task = market.task;
    if (task.accuracy == Accuracy::kNone) return;
    task.firm_count = Count(task.firms);
    bool in_range = task.firm_count <= most_firms_;
    for (const Nests<T>& level : {task.subnests, task.nests}) {
      in_range &= !level.count || Count(level.index) <= level.count;
    }
    if (!in_range) fault = "the index of a firm or a nest";
  }

  Task<T> Describe(const Places& at) const {
    const auto floats = [&](Operand k) { return reinterpret_cast<const T*>(at[k]); };
    const auto flags = [&](Operand k) { return reinterpret_cast<const bool*>(at[k]); };
    const auto indexes = [&](Operand k) { return reinterpret_cast<const int32_t*>(at[k]); };
    const auto nests = [&](Operand index, Operand rho) -> Nests<T> {
      return {indexes(index), floats(rho), in_[rho].dimensions().back()};
    };
    const auto matrix = [&](Operand k) -> Matrix<T> {
      const int64_t rows = in_[k].dimensions()[batch_.size()], columns = in_[k].dimensions().back();
      if (rows * columns == 0) return {nullptr, 0, false};
      return {floats(k), rows > 1 ? columns : 0, columns > 1};
    };
    return {Accuracy(*indexes(kAccuracy)),
            0,
            draws,
            products,
            factors_,
            0,
            matrix(kUtility),
            matrix(kAlpha),
            matrix(kIncome),
            matrix(kCosts),
            matrix(kBetween),
            nests(kSubnests, kSubnestRho),
            nests(kNests, kNestRho),
            *floats(kRivals),
            floats(kMean),
            floats(kTastes),
            floats(kCharacteristics),
            floats(kOutside),
            floats(kWeights),
            floats(kPrices),
            floats(kMargins),
            indexes(kFirms),
            flags(kAvailable),
            flags(kSold),
            nullptr};
  }

  const std::vector<ffi::AnyBuffer> in_;
  std::vector<int64_t> batch_;
  int64_t factors_ = 0, most_firms_ = 0;
};

}  // namespace jaxbertrand
