// The entry point for XLA: it checks the operands, and shares the work among XLA's threads.
//
// Each market's draws are cut into parts whose size depends on its shape alone, and the parts are
// added in order. So no result depends on the number of threads.
#include <algorithm>
#include <array>
#include <atomic>
#include <cmath>
#include <memory>
#include <new>
#include <string>
#include <utility>
#include <vector>

#include "intervals.h"
#include "kernel.h"
#include "xla/ffi/api/ffi.h"

namespace jaxbertrand {
namespace {

namespace ffi = xla::ffi;

constexpr int64_t kPartCells = 3 << 14;    // A part is worth the sums that it must add up,
constexpr int64_t kPartDraws = 240;        // which grow with its products,
constexpr int64_t kMostParts = 64;         // and are kept until every part is done.
constexpr int64_t kThreadCells = 1 << 15;  // Less work than this does not repay waking a thread.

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
  kOfShare,
  kOfResponse,
  kOfRecaptured,
  kDirectionLogScale,
  kFirms,
  kSubnests,
  kNests,
  kAccuracy,
  kAvailable,
  kSold,
  kOperands
};
const std::string kAxes[kOperands] = {"?SJ", "J", "SK", "JK", "sj", "?sj", "S", "S", "?SJ",
                                      "*",   "*", "**", "",   "J",  "J",   "J", "J", "J",
                                      "J",   "J", "J",  "J",  "",   "J",   "J"};

std::vector<const Kernel*> SupportedKernels() {
  std::vector<const Kernel*> kernels = {&kBaseline};
#if defined(WITH_AVX)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) kernels.push_back(&kAvx2);
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) {
    kernels.push_back(&kAvx512);
  }
#endif
  return kernels;
}

const std::vector<const Kernel*> kKernels = SupportedKernels();

int64_t Ceil(int64_t a, int64_t b) { return (a + b - 1) / b; }

// One call's work. It outlives the handler, and the thread that ends its last part completes it.
template <typename T>
class Work {
 public:
  Work(const Kernel& kernel, Job job) : kernel_(kernel), job_(job) {}

  // Lays out a task for each part of each active market, or says what is wrong.
  std::string Plan(const std::vector<ffi::AnyBuffer>& in, const ffi::AnyBuffer& out) {
    const auto shape = out.dimensions();
    rows_ = in[kCosts].element_count() ? 7 : 6;
    if (shape.size() < 2 || shape[shape.size() - 2] != rows_) return "the result's shape";
    if (in[kTastes].dimensions().size() != shape.size()) return "the rank of tastes";
    batch_.assign(shape.begin(), shape.end() - 2);
    products_ = shape.back();
    draws_ = in[kTastes].dimensions()[batch_.size()];
    factors_ = in[kTastes].dimensions().back();
    if (draws_ < 1 || products_ < 1) return "an empty market";
    for (int k = 0; k < kOperands; ++k) {
      const auto type = k < kFirms ? out.element_type() : k < kAvailable ? ffi::S32 : ffi::PRED;
      if (in[k].element_type() != type) return "the type of operand " + std::to_string(k);
      if (!Fits(in[k], kAxes[k])) return "the shape of operand " + std::to_string(k);
    }
    const auto between = in[kBetween].dimensions();
    const int64_t most_firms = between.back() ? between.back() : products_;
    if (between.back() != between[batch_.size()])
      return "weights between firms that are not square";
    if (in[kSubnestRho].element_count() && !in[kNestRho].element_count()) return "subnests alone";
    const int64_t parts = std::clamp<int64_t>(
        std::min(draws_ * products_ / kPartCells, draws_ / kPartDraws), 1, kMostParts);
    const int64_t block = kWidestBlock * kAlignment / sizeof(T);
    const int64_t length = parts == 1 ? draws_ : Ceil(Ceil(draws_, parts), block) * block;
    parts_ = Ceil(draws_, length);
    const int64_t size = rows_ * products_;
    tasks_.reserve(out.element_count() / size * parts_);
    T* result = out.typed_data<T>();
    bool in_range = true;
    const auto add_tasks = [&](const Places& at) {
      Task<T> task = Describe(in, at);
      task.result = std::exchange(result, result + size);
      if (task.accuracy == Accuracy::kNone) return void(std::fill_n(task.result, size, 0));
      task.firm_count = Count(task.firms);
      in_range &= task.firm_count <= most_firms;
      for (const Nests<T>& level : {task.subnests, task.nests}) {
        in_range &= !level.count || Count(level.index) <= level.count;
      }
      for (task.first_draw = 0; task.first_draw < draws_; task.first_draw += length) {
        task.last_draw = std::min(task.first_draw + length, draws_);
        tasks_.push_back(task);
      }
    };
    Places first;
    for (int k = 0; k < kOperands; ++k) first[k] = static_cast<const char*>(in[k].untyped_data());
    ForEachMarket(in, 0, first, add_tasks);
    if (!in_range) return "the index of a firm or a nest";
    // A market's first part writes to the result, and the others to spare rows.
    spare_.reset(new T[tasks_.size() / parts_ * (parts_ - 1) * size]);
    for (size_t k = 0, used = 0; k < tasks_.size(); ++k) {
      if (k % parts_) tasks_[k].result = spare_.get() + size * used++;
    }
    unfinished_ = tasks_.size();
    return "";
  }

  int64_t UsefulThreads() const {
    const int64_t count = tasks_.size();
    return std::min(count, count / parts_ * draws_ * products_ / kThreadCells);
  }

  ffi::Future Result() {
    if (tasks_.empty()) done_.SetAvailable();
    return ffi::Future(done_);
  }

  // Takes tasks until none is left. No thread ever waits for another.
  void Help() {
    struct alignas(kAlignment) Line {
      char bytes[kAlignment];
    };
    thread_local std::vector<Line> scratch;
    for (size_t k; (k = next_++) < tasks_.size();) {
      try {
        const size_t size = tasks_[k].ScratchSize();
        if (scratch.size() < size) scratch.resize(size);
        if constexpr (sizeof(T) == 4) kernel_.run32(tasks_[k], scratch.data());
        if constexpr (sizeof(T) == 8) kernel_.run64(tasks_[k], scratch.data());
      } catch (const std::bad_alloc&) {
        exhausted_ = true;
      }
      if (--unfinished_ > 0) continue;
      if (exhausted_) return done_.SetError(ffi::Error::Internal("jaxbertrand ran out of memory"));
      for (size_t part = 0; part < tasks_.size(); ++part) {
        if (part % parts_) Add(tasks_[part].result, tasks_[part - part % parts_].result);
      }
      done_.SetAvailable();
    }
  }

 private:
  // One more than the highest index. A negative one wraps round to one that is too large.
  int64_t Count(const int32_t* index) const {
    uint32_t last = 0;
    for (int64_t j = 0; j < products_; ++j) last = std::max<uint32_t>(last, index[j]);
    return int64_t{last} + 1;
  }

  bool Fits(const ffi::AnyBuffer& buffer, const std::string& axes) const {
    const bool optional = axes[0] == '?';
    const auto shape = buffer.dimensions();
    if (shape.size() != batch_.size() + axes.size() - optional) return false;
    for (size_t k = 0; k < batch_.size(); ++k) {
      if (shape[k] != batch_[k] && shape[k] != 1) return false;
    }
    if (optional && buffer.element_count() == 0) return true;
    for (size_t k = batch_.size(); k < shape.size(); ++k) {
      const char axis = axes[k - batch_.size() + optional], name = axis & ~0x20;
      const int64_t length = name == 'S' ? draws_ : name == 'J' ? products_ : factors_;
      if (axis != '*' && shape[k] != length && !(axis != name && shape[k] == 1)) return false;
    }
    return true;
  }

  // Calls `visit` with each market's place in each operand, whose batch axes may be broadcast.
  using Places = std::array<const char*, kOperands>;
  template <typename Visit>
  void ForEachMarket(const std::vector<ffi::AnyBuffer>& in, size_t axis, Places at, Visit& visit) {
    if (axis == batch_.size()) return visit(at);
    std::array<int64_t, kOperands> strides;
    for (int k = 0; k < kOperands; ++k) {
      const auto shape = in[k].dimensions();
      strides[k] = shape[axis] > 1 ? ffi::ByteWidth(in[k].element_type()) : 0;
      for (size_t later = axis + 1; later < shape.size(); ++later) strides[k] *= shape[later];
    }
    for (int64_t market = 0; market < batch_[axis]; ++market) {
      ForEachMarket(in, axis + 1, at, visit);
      for (int k = 0; k < kOperands; ++k) at[k] += strides[k];
    }
  }

  Task<T> Describe(const std::vector<ffi::AnyBuffer>& in, const Places& at) const {
    const auto floats = [&](Operand k) { return reinterpret_cast<const T*>(at[k]); };
    const auto flags = [&](Operand k) { return reinterpret_cast<const bool*>(at[k]); };
    const auto indexes = [&](Operand k) { return reinterpret_cast<const int32_t*>(at[k]); };
    const auto nests = [&](Operand index, Operand rho) -> Nests<T> {
      return {indexes(index), floats(rho), in[rho].dimensions().back()};
    };
    const auto matrix = [&](Operand k) -> Matrix<T> {
      const int64_t rows = in[k].dimensions()[batch_.size()], columns = in[k].dimensions().back();
      if (rows * columns == 0) return {nullptr, 0, false};
      return {floats(k), rows > 1 ? columns : 0, columns > 1};
    };
    return {job_,
            Accuracy(*indexes(kAccuracy)),
            0,
            draws_,
            products_,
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
            floats(kOfShare),
            floats(kOfResponse),
            floats(kOfRecaptured),
            floats(kDirectionLogScale),
            indexes(kFirms),
            flags(kAvailable),
            flags(kSold),
            nullptr};
  }

  // Adds one part's sums to another's, on the larger of their scales.
  void Add(const T* part, T* total) const {
    for (int64_t j = 0; j < products_; ++j) {
      const T top = std::max(part[j], total[j]);
      const T a = part[j] == top ? 1 : std::exp(part[j] - top);
      const T b = total[j] == top ? 1 : std::exp(total[j] - top);
      total[j] = top;
      for (int64_t k = j + products_; k < rows_ * products_; k += products_) {
        total[k] = a * part[k] + b * total[k];
      }
    }
  }

  const Kernel& kernel_;
  const Job job_;
  std::vector<int64_t> batch_;
  int64_t draws_ = 0, products_ = 0, factors_ = 0, rows_ = 0, parts_ = 1;
  std::vector<Task<T>> tasks_;
  std::unique_ptr<T[]> spare_;
  std::atomic<size_t> next_ = 0, unfinished_ = 0;
  std::atomic<bool> exhausted_ = false;
  ffi::Promise done_;
};

ffi::Future Refuse(const std::string& fault) {
  ffi::Promise promise;
  promise.SetError(ffi::Error::InvalidArgument("jaxbertrand's kernel cannot take " + fault));
  return ffi::Future(promise);
}

template <typename T>
ffi::Future Start(ffi::ThreadPool& pool, const Kernel& kernel, Job job,
                  const std::vector<ffi::AnyBuffer>& in, const ffi::AnyBuffer& out) {
  auto work = std::make_shared<Work<T>>(kernel, job);
  if (const std::string fault = work->Plan(in, out); !fault.empty()) return Refuse(fault);
  ffi::Future result = work->Result();
  for (int64_t k = std::min(pool.num_threads(), work->UsefulThreads()); k > 1; --k) {
    pool.Schedule([work] { work->Help(); });
  }
  work->Help();
  return result;
}

ffi::Future Handle(ffi::ThreadPool pool, ffi::RemainingArgs operands,
                   ffi::Result<ffi::AnyBuffer> out, int32_t job, int32_t level) {
  if (operands.size() != kOperands) return Refuse("this number of operands");
  if (job < 0 || job > int32_t(Job::kTransposed) || level < 0) return Refuse("these options");
  std::vector<ffi::AnyBuffer> in;
  for (size_t k = 0; k < kOperands; ++k) {
    const auto buffer = operands.get<ffi::AnyBuffer>(k);
    if (!buffer.has_value()) return Refuse("an operand that is no array");
    in.push_back(buffer.value());
  }
  const Kernel& kernel = KernelAt(level);
  if (out->element_type() == ffi::F32) return Start<float>(pool, kernel, Job(job), in, *out);
  if (out->element_type() == ffi::F64) return Start<double>(pool, kernel, Job(job), in, *out);
  return Refuse("a result that is neither float32 nor float64");
}

}  // namespace

const Kernel& KernelAt(int32_t level) {
  return *kKernels[std::min<size_t>(level, kKernels.size() - 1)];
}

}  // namespace jaxbertrand

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxbertrand_sums, jaxbertrand::Handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Attr<int32_t>("job")
                                  .Attr<int32_t>("level"));

// Python calls this one directly, with NumPy's arrays. It is false if there was no memory.
extern "C" bool jaxbertrand_extend(const jaxbertrand::Rows* rows, int32_t level) {
  using namespace jaxbertrand;
  struct alignas(kAlignment) Unit {
    double numbers[kAlignment / sizeof(double)];
  };
  const int64_t units = kVectorsOfDraws * (rows->draws * sizeof(double) / kAlignment + 1);
  const std::unique_ptr<Unit[]> scratch(new (std::nothrow) Unit[units]);
  if (scratch) KernelAt(level).extend(*rows, scratch.get());
  return bool(scratch);
}

extern "C" const char* jaxbertrand_instructions() {
  return jaxbertrand::kKernels.back()->instructions;
}

extern "C" const char* jaxbertrand_source_hash() { return SOURCE_HASH; }

#pragma GCC visibility pop
