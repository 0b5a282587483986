// XLA's entry point for one turn of the default solver's loop: evaluate, judge and step. The turn
// that ends the first attempt goes on to any rescue. solvers/native_attempts.py calls it, and
// solvers/driver.py and solvers/rescue.py are the definition.
#include "judges.h"
#include "steps.h"

namespace jaxbertrand {
namespace {

// The operands that follow those of the market, in which `prices` is the start and `margins` has
// the costs. The last three are the results of the turn before.
enum Further {
  kTaxRate,
  kUnitTax,
  kMinPrices,
  kMaxPrices,
  kReservationPrices,
  kSmallFirms,
  kRtol,
  kStepLimit,
  kEvaluation,
  kMemory,
  kCounts
};
const std::vector<std::string> kFurtherAxes = {"J", "J", "J",  "J",  "?J", "?J",
                                               "",  "#", "*J", "*J", "#*"};

// The rows of the memory. After them come the mixer's targets, and then its steps.
enum MemoryRow { kNextPrices, kLastResidual, kMemoryRows };

// As `Counts` in native_attempts.py. Before the first turn, `steps` is −1.
struct Counts {
  int32_t status, steps, extra_evaluations, attempts, restarted, mixed;
};

struct Options {
  bool has_start, log_price, spending, needs_positive_prices, rough;
  int32_t most_attempts;
};

template <typename T>
class Solver {
 public:
  Solver(const Bertrand<T>& game, const Limits<T>& limits, const Options& options, Mixer<T> mixer,
         T* evaluation, T* memory, Counts& counts)
      : game_(game),
        limits_(limits),
        options_(options),
        mixer_(mixer),
        evaluation_(evaluation),
        prices_(memory + kNextPrices * game.Size()),
        last_(memory[kLastResidual * game.Size()]),
        counts_(counts) {}

  void Turn() {
    if (counts_.steps < 0 && counts_.attempts == 0) {
      Start(prices_);
      last_ = options_.rough;
      counts_.attempts = 1;
    }
    QuickJudge<T> judge{limits_, last_};
    game_.Evaluate(prices_, judge.Needs(), evaluation_);
    const Point<T> point = game_.Conditions(evaluation_);
    bool again = false;
    counts_.status = judge.Rule(point, counts_.steps + 1, again);
    if (again) return;
    ++counts_.steps;
    counts_.status == kRunning ? QuickStep(game_, point, mixer_, prices_) : Rescue(point);
  }

 private:
  void Start(T* prices) const {
    game_.Start(options_.has_start ? game_.Market().prices : nullptr, prices);
  }

  // It leaves in `evaluation_` and `counts_` the first success, or else the first attempt that was
  // diagnosed, or the first that ran away.
  void Rescue(const Point<T>& first) {
    counts_.status = Confirmed(Status(counts_.status), first);
    bool explained = counts_.status == kRunaway || LargestResidual(first) <= limits_.rtol;
    while (IsWorthTrying()) {
      std::vector<T> start(game_.Size()), latest(game_.EvaluationSize());
      Start(start.data());
      const int32_t number = counts_.attempts++ - 1, restart = number - std::size(kFromStart);
      const Plan& plan =
          restart < 0 ? kFromStart[number] : kRestarts[restart % std::size(kRestarts)];
      const std::vector<T> begin = restart < 0 ? start : RestartPrices(game_, restart);
      const bool impatient = explained || counts_.attempts < options_.most_attempts;
      const Status ended = Attempt(plan, begin, impatient, latest);
      const Point<T> point = game_.Conditions(latest.data());
      const Status status = Confirmed(ended, point);

      const bool undiagnosed = counts_.attempts == 2 && counts_.status == kStalled;
      const bool first_runaway = status == kRunaway && counts_.status != kRunaway;
      const bool reported = undiagnosed || status == kConverged || first_runaway;
      if (reported || (status == kMaxSteps && !explained)) counts_.status = status;
      if (!reported) continue;
      std::copy(latest.begin(), latest.end(), evaluation_);
      explained = status == kRunaway || LargestResidual(point) <= limits_.rtol;
      counts_.restarted = status == kConverged && begin != start;
    }
  }

  bool IsWorthTrying() const {
    const bool bad_start = counts_.status == kNonfinite && counts_.steps <= 1;
    const bool may = counts_.attempts < options_.most_attempts && counts_.steps < limits_.max_steps;
    return may && counts_.status != kConverged && !bad_start;
  }

  // `kept` gets the last evaluation that the judge kept.
  Status Attempt(const Plan& plan, std::vector<T> prices, bool impatient, std::vector<T>& kept) {
    ThoroughJudge<T> judge(limits_, prices, impatient);
    ControlledSteps<T> steps(game_, plan);
    std::vector<T> evaluation(kept.size());
    mixer_.count = 0;
    while (true) {
      game_.Evaluate(prices.data(), Accuracy::kFull, evaluation.data());
      const Point<T> point = game_.Conditions(evaluation.data());
      bool keep = true;
      const Status status = judge.Rule(point, ++counts_.steps, keep);
      if (keep) kept.swap(evaluation);
      if (status != kRunning) return status;
      steps.Step(point, mixer_, prices.data());
    }
  }

  // Prices that no cost anchors have run away, unless raising them upsets their conditions.
  Status Confirmed(Status status, const Point<T>& point) {
    const T tolerance = std::sqrt(limits_.rtol);
    const auto is_unanchored = [&](int64_t j) {
      return std::abs(game_.BreakEven(j)) < tolerance * point[j].price && point[j].IsFree();
    };
    bool doubtful = false;
    for (int64_t j = 0; j < game_.Size(); ++j) doubtful |= is_unanchored(j);
    if (status != kConverged || !doubtful) return status;

    ++counts_.extra_evaluations;
    std::vector<T> raised(game_.Size());
    for (int64_t j = 0; j < game_.Size(); ++j) {
      raised[j] = is_unanchored(j) ? T(1.7) * point[j].price : point[j].price;
    }
    const Point<T> beyond = game_.At(raised.data());
    for (int64_t j = 0; j < game_.Size(); ++j) {
      const bool holds = beyond[j].RelativeResidual() <= 4 * limits_.rtol + limits_.Slack(0);
      if (is_unanchored(j) && !holds) return kConverged;
    }
    return kRunaway;
  }

  const Bertrand<T>& game_;
  const Limits<T> limits_;
  const Options options_;
  Mixer<T> mixer_;
  T* const evaluation_;
  T* const prices_;
  T& last_;
  Counts& counts_;
};

int64_t Rows(const ffi::AnyBuffer& matrix) {
  const auto shape = matrix.dimensions();
  return shape.size() < 2 ? 0 : shape[shape.size() - 2];
}

template <typename T>
ffi::Error Run(ffi::ThreadPool& pool, const Kernel& kernel, const Options& options,
               const std::vector<ffi::AnyBuffer>& in, const ffi::AnyBuffer& evaluations,
               const ffi::AnyBuffer& memories, const ffi::AnyBuffer& counts) {
  const Operands<T> batch(in, evaluations, kFurtherAxes);
  if (!batch.fault.empty()) return Refusal(batch.fault);
  const int64_t count = batch.markets.size(), n = batch.products;
  const int64_t rows = Rows(evaluations), memory_rows = Rows(memories);
  const int64_t memory = (memory_rows - kMemoryRows) / 2;
  bool fits = memory >= 1 && memory <= kMostMemory;
  fits &= count == 0 || rows == 2 + batch.markets[0].task.SumCount();
  fits &= rows == Rows(in[kOperands + kEvaluation]) && memory_rows == Rows(in[kOperands + kMemory]);
  fits &= memories.size_bytes() == count * memory_rows * n * sizeof(T);
  fits &= counts.size_bytes() == count * sizeof(Counts);
  fits &= in[kOperands + kCounts].dimensions().back() * sizeof(int32_t) == sizeof(Counts);
  if (!fits) return Refusal("the shape of the solver's state");

  const Summer<T> sum(kernel, pool, batch);
  constexpr int64_t kJudgingAndMixing = 32;
  ShareTurns(pool, batch.UsefulThreads(kJudgingAndMixing), count, [&](int64_t m) {
    const auto& market = batch.markets[m];
    const auto given = [&](Further k) { return static_cast<const T*>(market.further[k]); };
    T* const evaluation = evaluations.typed_data<T>() + m * rows * n;
    T* const own_memory = static_cast<T*>(memories.untyped_data()) + m * memory_rows * n;
    Counts& own_counts = static_cast<Counts*>(counts.untyped_data())[m];
    own_counts = *static_cast<const Counts*>(market.further[kCounts]);
    std::copy_n(given(kMemory), memory_rows * n, own_memory);
    if (own_counts.status != kRunning) {
      std::copy_n(given(kEvaluation), rows * n, evaluation);
      return;
    }
    const Accounts<T> accounts = {market.task.margins, given(kTaxRate),
                                  given(kUnitTax),     given(kMinPrices),
                                  given(kMaxPrices),   given(kReservationPrices),
                                  given(kSmallFirms),  options.log_price,
                                  options.spending,    options.needs_positive_prices};
    const Bertrand<T> game(market.task, accounts, sum);
    const Limits<T> limits = {*given(kRtol),
                              *static_cast<const int32_t*>(market.further[kStepLimit])};
    T* const targets = own_memory + kMemoryRows * n;
    const Mixer<T> mixer = {kernel, memory, targets, targets + memory * n, own_counts.mixed};
    Solver<T>(game, limits, options, mixer, evaluation, own_memory, own_counts).Turn();
  });
  return ffi::Error::Success();
}

ffi::Error Handle(ffi::ThreadPool pool, ffi::RemainingArgs operands,
                  ffi::Result<ffi::AnyBuffer> evaluation, ffi::Result<ffi::AnyBuffer> memory,
                  ffi::Result<ffi::AnyBuffer> counts, bool has_start, bool log_price, bool spending,
                  bool needs_positive_prices, bool rough, int32_t most_attempts, int32_t level) {
  const Options options = {has_start, log_price,    spending, needs_positive_prices,
                           rough,     most_attempts};
  return WithFloatType(*evaluation, level, [&](auto zero, const Kernel& kernel) {
    return Run<decltype(zero)>(pool, kernel, options, Arrays(operands), *evaluation, *memory,
                               *counts);
  });
}

}  // namespace
}  // namespace jaxbertrand

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxbertrand_turn, jaxbertrand::Handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Attr<bool>("has_start")
                                  .Attr<bool>("log_price")
                                  .Attr<bool>("spending")
                                  .Attr<bool>("needs_positive_prices")
                                  .Attr<bool>("rough")
                                  .Attr<int32_t>("most_attempts")
                                  .Attr<int32_t>("level"));

#pragma GCC visibility pop
