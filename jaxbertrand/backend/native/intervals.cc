// `extend` of proof/intervals.py, but one row at a time, so that its draws stay in the cache.
#include "intervals.h"

#include "simd.h"

namespace jaxbertrand {
namespace {

using S = Simd<double>;
using V = S::V;

constexpr double kInfinity = S::kInfinity, kNan = __builtin_nan("");
constexpr double kTiny = 0x1p-1022, kUnderflow = 0x1p-1001, kLongestStride = 30;

// As in NumPy, these pass on a NaN on either side, since a lost NaN could become a false proof.
template <typename T>
INLINE T Max(T a, T b) {
  return a != a ? a : a > b ? a : b;
}
template <typename T>
INLINE T Min(T a, T b) {
  return a != a ? a : a < b ? a : b;
}
template <typename T>
INLINE T Abs(T x) {
  return x < 0 ? -x : x;
}

// A vector of draws, with what does not depend on the interval.
struct Draws {
  V log_odds, alpha, income, weight, chosen, profit, rest, balance, earned, part_of_rest, factor;
  V reach;  // 1 / (α − the form's slope), or infinity: see `Upside`.

  V other_balance, other_part_of_rest;

  INLINE V Term(V earning, V odds) const {
    const V gain = earning - earned, total = odds + part_of_rest;
    const V gap = balance * gain - odds + chosen;
    return total > kTiny ? gain + factor * gap * gap * S::Reciprocal(total) : S::All(kInfinity);
  }

  V OneSided(V earning, V odds, V least) const {
    const V gain = earning - earned, cap = (1 + 1e-6) / (least + rest) - 1;
    const auto penalty = [&](V part, V t, V low, V high) {
      const V gap = t * gain - odds + chosen, total = (odds + part) * (1 / (1 + 1e-6));
      const V y = Min(Max(gap / (2 * total), low), high);
      return total > kTiny ? y * (gap - y * total) / t : S::All(kInfinity);
    };
    return gain + penalty(part_of_rest, balance, V{}, Max(cap, V{})) +
           penalty(other_part_of_rest, other_balance, S::All(-1), Min(cap, V{}));
  }
};
static_assert(sizeof(Draws) == kVectorsOfDraws * sizeof(V));

struct Odds {
  V odds, rate, excess, distance;
};

struct Bounds {
  double within, onward, value;
};

template <Form kForm, bool kOneSided>
class March {
 public:
  March(const Rows& rows, int64_t row, Draws* draws)
      : limits_(rows.limits[row]), quarters_(rows.quarters), first_(draws), last_(draws) {
    for (int64_t start = 0; start < rows.draws; start += S::kLanes) {
      // Spare lanes repeat the last draw, with no weight.
      const auto load = [&](ByDraw field) {
        const double* from = rows.by_draw[field] + row * rows.draws + start;
        const int64_t count = rows.draws - start;
        if (count >= S::kLanes) return S::Load(from);
        V x = S::All(field == kWeights ? 0 : from[count - 1]);
        for (int i = 0; i < count; ++i) x[i] = from[i];
        return x;
      };
      Draws& d = *last_++;
      d.log_odds = load(kLogOdds), d.alpha = load(kAlpha), d.income = load(kIncome);
      d.weight = load(kWeights), d.chosen = load(kChosen), d.profit = load(kProfit);
      d.rest = load(kRest), d.balance = load(kBalance), d.part_of_rest = load(kPart) * d.rest;
      if (kOneSided)
        d.other_balance = load(kOtherBalance), d.other_part_of_rest = load(kOtherPart) * d.rest;
      d.earned = (Margin(limits_.price) - d.profit) * d.chosen;
      d.factor = (1 + 1e-6) / 4 / d.balance;
      const V decay = d.alpha - double(kForm);
      d.reach = decay > 0 ? 1 / decay : d.log_odds == -kInfinity ? V{} : S::All(kInfinity);
    }
  }

  void Advance(Enclosure& enclosure, bool last) const {
    const double near = enclosure.at, end = limits_.end;
    const bool rising = end > limits_.price, endless = end == kInfinity;
    const double covered = Abs(near - limits_.price) + limits_.first / kLongestStride;
    const double length = enclosure.stride * covered;
    const double far = last && !endless ? end
                       : rising         ? Min(near + length, end)
                                        : Max(near - length, end);
    const auto [within, onward, value] = Interval(near, far, rising);
    const double known = Max(enclosure.height, value < kInfinity ? value : 0);
    const double limit = Max(Max(limits_.allowed, 1.2 * known), enclosure.bound);
    const bool accepted = within <= limit || last || enclosure.stride < 1e-4;
    const bool finished = rising && (onward <= limit || (last && endless));
    if (known > enclosure.height) enclosure.peak = far, enclosure.height = value;
    enclosure.stride = Min(enclosure.stride * (accepted ? 1.5 : 0.2), kLongestStride);
    if (!accepted) return;
    enclosure.at = far;
    enclosure.bound = Max(enclosure.bound, finished ? Max(within, onward) : within);
    enclosure.done = finished || far == end || enclosure.bound == kInfinity;
  }

 private:
  INLINE double Margin(double x) const { return limits_.slope * x - limits_.cost; }

  // Odds that reach the ceiling of `Exp` count as unknown.
  INLINE Odds At(const Draws& d, double x, double log_x) const {
    V utility = -d.alpha * (kForm == Form::kLog ? log_x : x), rate = d.alpha, distance = S::All(1);
    if constexpr (kForm == Form::kLog) distance = S::All(x), rate = d.alpha * (1 / x);
    if constexpr (kForm == Form::kIncome) {
      distance = x < d.income ? d.income - x : d.income, rate = d.alpha / distance;
      const V inverse = 1 / d.income;
      utility = d.alpha * S::Log(distance * inverse, -x * inverse);
      utility = x < d.income ? utility : S::All(-kInfinity);
    }
    const V odds = S::Exp(d.log_odds + utility);
    return {odds < S::kCeiling ? odds : S::All(kNan), rate, Margin(x) - d.profit, distance};
  }

  // The bound on a draw's term at every higher price.
  INLINE V Upside(const Draws& d, const Odds& from) const {
    const V upside = limits_.slope * from.odds * from.distance * d.reach;
    const V earning = Max(from.excess, V{}) * from.odds + upside, highest = earning - d.earned;
    if (kOneSided) return Max(d.OneSided(earning, V{}, V{}), d.OneSided(earning, from.odds, V{}));
    const V lowest = Min(from.excess, V{}) * from.odds - d.earned;
    const V widest = Max(d.balance * highest + d.chosen, from.odds - d.chosen - d.balance * lowest);
    const V inverse = d.part_of_rest > kTiny ? S::Reciprocal(d.part_of_rest) : S::All(kNan);
    return highest + d.factor * widest * widest * inverse;
  }

  Bounds Interval(double near, double far, bool rising) const {
    const double logs[] = {__builtin_log(near), __builtin_log(far)}, half = (far - near) / 2;
    const double size = limits_.slope * Max(Abs(near), Abs(far)) + Abs(limits_.cost);
    const double current = limits_.slope * Abs(limits_.price) + Abs(limits_.cost);
    V sums[4] = {}, value{}, onward{}, magnitude{};
    for (const Draws* draws = first_; draws < last_; ++draws) {
      const Draws& d = *draws;
      const Odds a = At(d, near, logs[0]), b = At(d, far, logs[1]);
      const V middles[] = {a.odds * (1 - half * a.rate), b.odds * (1 + half * b.rate)};
      const auto term = [&](V earning, V odds) __attribute__((always_inline)) {
        return kOneSided ? d.OneSided(earning, odds, Min(a.odds, b.odds)) : d.Term(earning, odds);
      };
      V terms[] = {term(a.excess * a.odds, a.odds), Inner(term, a, b, middles),
                   Inner(term, b, a, middles), term(b.excess * b.odds, b.odds)};
      value += d.weight * (kOneSided ? d.OneSided(b.excess * b.odds, b.odds, b.odds) : terms[3]);
      if (rising || kForm == Form::kIncome) {
        const V upside = Upside(d, kForm == Form::kIncome && rising ? a : b);
        onward += d.weight * upside;
        if constexpr (kForm == Form::kIncome) {
          const auto kinked = (d.alpha < 2) & ((near < d.income) ^ (far < d.income));
          for (V& term : terms) term = kinked ? upside : term;
        }
      }
#pragma GCC unroll 4
      for (int k = 0; k < 4; ++k) sums[k] += d.weight * terms[k];
      const V most = S::Max(a.odds, b.odds), total = S::Min(a.odds, b.odds) + d.rest;
      magnitude += d.weight * S::Reciprocal(S::Min(S::All(1), total)) *
                   (size * most + current * d.chosen + Abs(d.profit) * (most + d.chosen));
    }
    const double room = limits_.rounding * S::Total(magnitude) + kUnderflow * size;
    const double means[] = {S::Total(sums[0]), S::Total(sums[1]), S::Total(sums[2]),
                            S::Total(sums[3])};
    double within = -kInfinity;
    for (int j = 0; j < kQuarterPoints; ++j) {
      double point = 0;
      for (int k = 0; k < 4; ++k) point += means[k] * quarters_[k * kQuarterPoints + j];
      within = Max(within, point);
    }
    return {OrInfinity(within + room), OrInfinity(S::Total(onward) + room),
            OrInfinity(S::Total(value))};
  }

  // The term at the inner control point that is next to `own`.
  template <typename Term>
  static INLINE V Inner(Term term, const Odds& own, const Odds& other, const V* middles) {
    const V earning = other.excess * own.odds * (1.0 / 3), odds = own.odds * (1.0 / 3);
    const V first = middles[0] * (2.0 / 3), second = middles[1] * (2.0 / 3);
    return Max(term(own.excess * first + earning, odds + first),
               term(own.excess * second + earning, odds + second));
  }

  static INLINE double OrInfinity(double x) { return x == x ? x : kInfinity; }

  const Limits limits_;
  const double* const quarters_;
  Draws *const first_, *last_;
};

template <Form kForm, bool kOneSided = false>
void Run(const Rows& rows, void* scratch) {
  if (!kOneSided && rows.by_draw[kOtherPart]) return Run<kForm, true>(rows, scratch);
  for (int64_t row = 0; row < rows.count; ++row) {
    Enclosure& enclosure = rows.enclosures[row];
    if (enclosure.done != 0) continue;
    const March<kForm, kOneSided> march(rows, row, static_cast<Draws*>(scratch));
    for (int64_t turn = 1; turn <= rows.turns && enclosure.done == 0; ++turn) {
      march.Advance(enclosure, turn >= rows.left);
    }
  }
}

}  // namespace

void Extend(const Rows& rows, void* scratch) {
  if (rows.form == Form::kLinear) return Run<Form::kLinear>(rows, scratch);
  if (rows.form == Form::kLog) return Run<Form::kLog>(rows, scratch);
  Run<Form::kIncome>(rows, scratch);
}

}  // namespace jaxbertrand
