// XLA's entry point for derivatives: a linear solve, a reverse pass, or one and then the other.
// demand/native_derivatives.py has the same rows, results and goals.
#include "derivatives.h"
#include "gmres.h"
#include "operands.h"
#include "threads.h"

namespace jaxbertrand {
namespace {

enum class Goal : int32_t { kSolve, kSolveTransposed, kPullBack, kSolveAndPullBack, kCount };

// The rows of the operand that follows those of the market. The last operand is the number that a
// market gets for every result if it is not active.
enum Row { kOfSums = 0, kOfPrices = 3, kCotangents = 6, kLogScale = 9, kDiagonal, kRhs, kRows };

enum Result {
  kSolution,
  kOfPrice,
  kOfMargin,
  kOfMean,
  kOfCharacteristics,
  kOfSubnestRho,
  kOfNestRho,
  kOfRivals,
  kOfUtility,
  kOfTastes,
  kOfAlpha,
  kOfIncome,
  kOfOutside,
  kOfWeights,
  kResults
};

constexpr int64_t kMostParts = 16;
constexpr int64_t kPasses = 8;  // A market takes about as long as so many of its sums.
constexpr int64_t kMostChoiceLines = 1 << 21;  // 128 MiB. More choices are found again each time.

// One market's derivatives.
template <typename T>
class Solver {
 public:
  struct Span {
    T* data;  // Null if the result is not wanted.
    int64_t size;
  };
  using Results = std::array<Span, kResults>;

  Solver(const Kernel& kernel, ffi::ThreadPool& pool, int64_t part_length, const Task<T>& market,
         const T* rows, const Results& results)
      : kernel_(kernel),
        pool_(pool),
        part_length_(part_length),
        n_(market.products),
        rows_(rows),
        results_(results) {
    d_.market = market;
    d_.of_sums = At(kOfSums);
    d_.of_prices = At(kOfPrices);
    for (int64_t j = 0; j < n_; ++j) {
      const bool is_plain = market.sold[j] && At(kLogScale)[j] == 0;
      if (market.available[j] && !is_plain) d_.log_scale = At(kLogScale);
    }
  }

  // Whether each result has the size that this market gives it, or is not wanted.
  bool Fits() const {
    const Task<T>& t = d_.market;
    const int64_t draws = t.last_draw;
    const auto by_draw = [&](const Matrix<T>& given) {
      return given.data ? draws * (given.by_column ? n_ : 1) : 0;
    };
    const int64_t sizes[kResults] = {n_,
                                     n_,
                                     n_,
                                     n_,
                                     n_ * t.factors,
                                     t.subnests.count,
                                     t.nests.count,
                                     1,
                                     draws * n_,
                                     draws * t.factors,
                                     by_draw(t.alpha),
                                     by_draw(t.income),
                                     draws,
                                     draws};
    bool fits = results_[kSolution].data && !t.costs.data;
    for (int k = 0; k < kResults; ++k) fits &= !results_[k].data || results_[k].size == sizes[k];
    return fits;
  }

  void Run(Goal goal) {
    if (goal == Goal::kPullBack) {
      std::fill_n(results_[kSolution].data, n_, 0);
    } else if (!Solve(goal)) {
      return Fill(std::numeric_limits<T>::quiet_NaN());
    }
    if (goal == Goal::kPullBack || goal == Goal::kSolveAndPullBack) PullBack();
  }

  void Fill(T value) {
    for (const Span& result : results_) {
      if (result.data) std::fill_n(result.data, result.size, value);
    }
  }

 private:
  const T* At(Row row) const { return rows_ + row * n_; }

  bool Solve(Goal goal) {
    thread_local std::vector<Line> choices;
    const int64_t size = LinesOf(part_length_) * Ceil(d_.market.last_draw, part_length_);
    if (size <= kMostChoiceLines) choices_ = Reserve(choices, size);

    d_.job = goal == Goal::kSolve ? Job::kForward : Job::kTransposed;
    std::vector<T> rhs(At(kRhs), At(kRhs) + n_);
    const auto is_zero = [](T value) { return value == 0; };
    if (goal == Goal::kSolveAndPullBack && !std::all_of(At(kCotangents), At(kLogScale), is_zero)) {
      d_.of_sums = At(kCotangents);
      AddMultiple(T(-1), RunParts(), rhs.data(), n_);
      d_.of_sums = At(kOfSums);
    }
    const auto product = [&](const T* vector, T* image) {
      d_.vector = vector;
      const T* const sums = RunParts();
      for (int64_t j = 0; j < n_; ++j) image[j] = sums[j] + At(kDiagonal)[j] * vector[j];
    };
    return SolveChecked(product, std::move(rhs), results_[kSolution].data);
  }

  void PullBack() {
    std::vector<T> cotangents(At(kCotangents), At(kLogScale));
    for (int64_t k = 0; k < 3 * n_; ++k) {
      cotangents[k] += At(kOfSums)[k] * results_[kSolution].data[k % n_];
    }
    d_.job = Job::kPullback;
    d_.of_sums = cotangents.data();
    d_.vector = nullptr;
    d_.gradients = {results_[kOfUtility].data, results_[kOfTastes].data,
                    results_[kOfAlpha].data,   results_[kOfIncome].data,
                    results_[kOfOutside].data, results_[kOfWeights].data};
    const T* sums = RunParts();
    const Task<T>& t = d_.market;
    const int64_t sizes[] = {n_, n_, n_, n_ * t.factors, t.subnests.count, t.nests.count, 1};
    for (int k = kOfPrice; k <= kOfRivals; sums += sizes[k++ - kOfPrice]) {
      const T sign = k == kOfSubnestRho || k == kOfNestRho ? -1 : 1;  // The sums are for 1 − ρ.
      for (int64_t i = 0; results_[k].data && i < results_[k].size; ++i) {
        results_[k].data[i] = sign * sums[i];
      }
    }
  }

  // The memory for the choices of so many draws.
  int64_t LinesOf(int64_t draws) const {
    return Ceil(draws, kDerivativeBlock * kAlignment / sizeof(T)) * d_.ChoicesSize();
  }

  // The sum of the job's results over the parts of the market.
  const T* RunParts() {
    const int64_t parts = Ceil(d_.market.last_draw, part_length_), size = d_.ResultSize();
    sums_.resize(parts * size);
    const auto run = [&](int64_t k) {
      Derivative<T> part = d_;
      part.market.first_draw = k * part_length_;
      part.market.last_draw = std::min((k + 1) * part_length_, d_.market.last_draw);
      part.market.result = &sums_[k * size];
      part.choices = choices_ ? choices_ + k * LinesOf(part_length_) : nullptr;
      Line* const memory = Scratch(part.ScratchSize());
      if constexpr (sizeof(T) == 4) kernel_.differentiate32(part, memory);
      if constexpr (sizeof(T) == 8) kernel_.differentiate64(part, memory);
    };
    parts == 1 ? run(0) : ShareTurns(pool_, parts, parts, run);
    d_.known = true;
    for (int64_t k = 1; k < parts; ++k) AddMultiple(T(1), &sums_[k * size], sums_.data(), size);
    return sums_.data();
  }

  const Kernel& kernel_;
  ffi::ThreadPool& pool_;
  const int64_t part_length_, n_;
  const T* const rows_;
  const Results results_;
  Derivative<T> d_{};
  Line* choices_ = nullptr;
  std::vector<T> sums_;
};

template <typename T>
ffi::Error Run(ffi::ThreadPool& pool, const Kernel& kernel, Goal goal, ffi::RemainingArgs operands,
               const std::vector<ffi::AnyBuffer>& out) {
  const std::vector<ffi::AnyBuffer> in = Arrays(operands);
  const Operands<T> batch(in, out[kSolution], {"*J", ""});
  if (!batch.fault.empty()) return Refusal(batch.fault);
  const auto rows = in[kOperands].dimensions();
  if (rows[rows.size() - 2] != kRows) return Refusal("this number of rows");
  const int64_t count = batch.markets.size();
  const int64_t length = batch.PartLength(kDerivativeBlock, kMostParts);
  std::atomic<bool> fits = true;
  ShareTurns(pool, kPasses * batch.UsefulThreads(), count, [&](int64_t m) {
    typename Solver<T>::Results results;
    for (int k = 0; k < kResults; ++k) {
      const int64_t size = out[k].element_count() / count;
      results[k] = {size ? out[k].typed_data<T>() + m * size : nullptr, size};
    }
    const auto& market = batch.markets[m];
    Solver<T> solver(kernel, pool, length, market.task, static_cast<const T*>(market.further[0]),
                     results);
    if (!solver.Fits()) return void(fits = false);
    if (market.task.accuracy != Accuracy::kNone) return solver.Run(goal);
    solver.Fill(*static_cast<const T*>(market.further[1]));
  });
  return fits ? ffi::Error::Success() : Refusal("the shape of a result");
}

ffi::Error Handle(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                  int32_t goal, int32_t level) {
  if (goal < 0 || goal >= int32_t(Goal::kCount)) return Refusal("these options");
  std::vector<ffi::AnyBuffer> out;
  for (size_t k = 0; k < results.size(); ++k) {
    auto buffer = results.get<ffi::AnyBuffer>(k);
    if (!buffer.has_value()) return Refusal("a result that is no array");
    out.push_back(*buffer.value());
    if (out[k].element_type() != out[0].element_type()) return Refusal("results of two types");
  }
  if (out.size() != kResults) return Refusal("this number of results");
  return WithFloatType(out[kSolution], level, [&](auto zero, const Kernel& kernel) {
    return Run<decltype(zero)>(pool, kernel, Goal(goal), operands, out);
  });
}

}  // namespace
}  // namespace jaxbertrand

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxbertrand_derivatives, jaxbertrand::Handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<int32_t>("goal")
                                  .Attr<int32_t>("level"));

#pragma GCC visibility pop
