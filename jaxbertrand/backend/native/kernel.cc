// The sums over draws of games/sums.py, in two passes over each block of draws.
//
// A vector holds one product for several draws, so a sum by firm adds whole vectors. The first pass
// forms the odds, and adds them up by group and by firm. The groups are any subnests, any nests and
// the whole market, and their sums go up that tree and come down again as probabilities. The second
// pass finds the odds still in the cache, and adds to each product's sums. Logs are to base 2.
#include "kernel.h"

#include "blocks.h"
#include "groups.h"
#include "intervals.h"

namespace jaxbertrand {
namespace {

constexpr int64_t kWideMarket = 2048;  // With more products, a block's sums outgrow the cache.
constexpr int64_t kTile = 64;

// The task's numbers are `Given`, and the arithmetic is in T. kUniform says that price is linear,
// with one α a draw. Its slopes then need not be stored. A block is kBlock vectors of draws.
template <typename Given, typename T, bool kUniform, int kBlock>
class Pass : Simd<T> {
  using S = Simd<T>;
  using V = typename S::V;
  using S::All, S::kLanes, S::kLog2e;
  using Block = Draws<T, kBlock>;
  static constexpr bool kRough = sizeof(T) < sizeof(Given);

  struct Totals {  // A product's sums, whose lanes are yet to be added up.
    V at[6];
  };
  struct Weights {  // What turns a product's odds into L, L D and L B, if those are uniform.
    Block plain, by_slope, by_convexity;
  };
  struct Odds {
    // The sum of a group's odds over 2^shift, the log of that sum, and what turns such odds into
    // those of the parent. On the way down, a member's probability is 2^(gain × utility + shift)
    // under the guards, and otherwise its odds. Either is then multiplied by `factor`.
    Block total, shift, inclusive, factor, gain;
  };
  struct Holding {  // A firm's sum of L m in a group, and its π.
    Block profit, recaptured;
  };

 public:
  Pass(const Task<Given>& task, void* scratch) : t_(task), arena_(scratch) {}

  // Guards against overflow cost a second exponential, so they wait until a pass without them
  // fails.
  void Run() {
    if (!RunUnguarded()) Sum<true>();
  }

  bool RunUnguarded() {
    bool all_sold = true;
    for (int64_t j = 0; j < t_.products; ++j) all_sold &= t_.sold[j] || !t_.available[j];
    return all_sold && (t_.products > kWideMarket ? SumWide() : Sum<false>());
  }

 private:
  // Whether the sums can be trusted.
  template <bool kGuarded>
  bool Sum() {
    const int64_t n = t_.products;
    for (int64_t j = 0; j < n; ++j) log_scales_[j] = kGuarded ? S::kLowest : 0;
    // Without guards, the first block of draws starts each sum and need not add to it.
    for (int64_t j = 0; j < (n + kLanes - 1) / kLanes * kLanes; ++j) {
      if (kGuarded || j >= n || !t_.available[j]) sums_[j] = Totals{};
    }
    for (int64_t draw = t_.first_draw; draw < t_.last_draw; draw += Block::kCount) {
      Begin(draw);
      reader_.ReadUtility(odds_);
      const int32_t summed = kGuarded ? 0 : tree_.groups[tree_.leaves - 1].end_holding;
      for (int32_t h = summed; h < tree_.groups[top_].end_holding; ++h)
        holdings_[h].profit = Block{};
      kGuarded ? AddGuarded() : t_.costs.data ? AddByDraw<true>() : AddByDraw<false>();
      if (!AddByGroup(kGuarded) && !kGuarded) return false;
      FindProbabilities(kGuarded);
      if (kGuarded) Rescale();
      const bool fresh = !kGuarded && draw == t_.first_draw;
      t_.costs.data ? AddByProduct<true>(fresh) : AddByProduct<false>(fresh);
    }
    Given* const result = t_.result + n;
    for (int64_t j = 0; j < n; j += kLanes) {
      for (int row = 0; row < t_.SumCount(); ++row) {
        V lanes[kLanes];
#pragma GCC unroll 16
        for (int i = 0; i < kLanes; ++i) lanes[i] = sums_[j + i].at[row];
        const V sums = S::Sums(lanes);
        if (j + kLanes <= n) S::Store(result + row * n + j, sums);
        for (int64_t i = j; j + kLanes > n && i < n; ++i) result[row * n + i] = sums[i - j];
      }
    }
    return Finish(kGuarded);
  }

  // The same without guards, for a market whose odds do not fit in the cache. It goes through the
  // products in order, a tile at a time, and keeps one number and not a vector for each sum.
  bool SumWide() {
    for (int64_t k = 0; k < (1 + t_.SumCount()) * t_.products; ++k) t_.result[k] = 0;
    for (int64_t draw = t_.first_draw; draw < t_.last_draw; draw += Block::kCount) {
      Begin(draw);
      for (int32_t h = 0; h < tree_.groups[top_].end_holding; ++h) holdings_[h].profit = Block{};
      for (int64_t begin = 0; begin < tree_.used; begin += kTile) {
        AddTileByDraw(begin, begin + kTile < tree_.used ? begin + kTile : tree_.used);
      }
      if (!AddByGroup(false)) return false;
      FindProbabilities(false);
      for (int64_t begin = 0; begin < tree_.used; begin += kLanes) {
        t_.costs.data ? AddLanesByProduct<true>(begin) : AddLanesByProduct<false>(begin);
      }
    }
    return Finish(false);
  }

  void AddTileByDraw(int64_t begin, int64_t end) {
    reader_.ReadUtility(odds_, begin, end);
    for (int64_t j = begin; j < end; ++j) {
      reader_.PrefetchColumn(j + kTile);
      if (!t_.available[j]) continue;
      const Member& product = tree_.products[j];
      const T scale = tree_.groups[product.group].scale, stretch = kLog2e / scale;
      const T mean = t_.mean[j] * stretch, price = t_.prices[j], margin = t_.margins[j];
      Block odds;
      FOR_EACH_VECTOR(u) odds.at[u] = WithPrice(j, u, mean, price, scale, stretch);
      S::template ToPowers<kBlock>(odds.at);
      odds_[j] = odds;
      groups_[product.group].total += odds;
      holdings_[product.holding].profit +=
          t_.costs.data ? odds * (margin - costs_[j]) : odds * margin;
    }
  }

  template <bool kCosts>
  void AddLanesByProduct(int64_t begin) {
    const int64_t n = t_.products;
    V sums[6][kLanes];
    for (int i = 0; i < kLanes; ++i) {
      const int64_t j = begin + i;
      Totals totals{};
      if (j < n && t_.available[j]) {
        const Member& product = tree_.products[j];
        const Weights weights = WeightsOf(product.group);
        totals = Added<kCosts>(totals, j, weights, holdings_[product.holding].recaptured);
      }
      for (int row = 0; row < 5 + kCosts; ++row) sums[row][i] = totals.at[row];
    }
    for (int row = 0; row < 5 + kCosts; ++row) {
      Given* const result = t_.result + (1 + row) * n + begin;
      const V total = S::Sums(sums[row]);
      if (begin + kLanes <= n) S::Store(result, S::Load(result) + total);
      for (int64_t i = 0; begin + kLanes > n && begin + i < n; ++i) result[i] += total[i];
    }
  }

  // Gives the sums their last factors, and says whether they can be trusted.
  bool Finish(bool guarded) {
    const int64_t n = t_.products;
    Given* const result = t_.result + n;
    bool safe = true;
    for (int64_t j = 0; j < n; ++j) {
      if (guarded) log_scales_[j] /= kLog2e;
      if (!t_.available[j]) continue;
      safe &= IsModerate(__builtin_fabs(result[j])) && __builtin_isfinite(result[2 * n + j]);
      const Given convexity = __builtin_fabs(result[3 * n + j]);  // It has the unit of α².
      safe &= !kRough || (convexity > 0x1p-96 && convexity < 0x1p96);
      if (!top_) continue;
      const T stretch = 1 / tree_.groups[tree_.products[j].group].scale;
      for (int row = 1; row < 5; ++row)
        result[row * n + j] *= row < 3 ? stretch : stretch * stretch;
    }
    return safe;
  }

  // Whether a sum of odds is far from overflow, and has lost no term that matters to it.
  template <typename X>
  static INLINE auto IsModerate(X sum) {
    return (sum < S::kCeiling / 2) & (sum > (kRough ? S::kFloor * S::kFloor : S::kFloor));
  }

  // The first pass.
  template <bool kCosts>
  void AddByDraw() {
    int64_t done = 0;
    for (int32_t g = 0; g < tree_.leaves; ++g) {
      const Group<T>* const group = tree_.groups + g;
      const T scale = group->scale, stretch = kLog2e / scale;
      Block total{};
      for (int32_t h = group->first_holding; h < group->end_holding; ++h) {
        Block profit{};
        for (int32_t j = tree_.holdings[h].first_member; j != kNone; j = tree_.products[j].next) {
          reader_.Prefetch(t_.utility.data, done++);
          const T mean = t_.mean[j] * stretch, price = t_.prices[j], margin = t_.margins[j];
          V odds[kBlock];
          FOR_EACH_VECTOR(u) odds[u] = WithPrice(j, u, mean, price, scale, stretch);
          S::template ToPowers<kBlock>(odds);
          FOR_EACH_VECTOR(u) {
            odds_[j].at[u] = odds[u], total.at[u] += odds[u];
            profit.at[u] += odds[u] * (kCosts ? margin - costs_[j].at[u] : All(margin));
          }
        }
        holdings_[h].profit = profit;
      }
      groups_[g].total = total;
    }
  }

  // The same under the guards, where `odds_` keeps the utilities.
  void AddGuarded() {
    for (int32_t g = 0; g <= top_; ++g) {
      FOR_EACH_VECTOR(u) groups_[g].shift.at[u] = All(S::kLowest);
    }
    if (!top_) ShiftForOutside();
    for (int64_t j = 0; j < tree_.used; ++j) {
      if (!t_.available[j]) continue;
      reader_.Prefetch(t_.utility.data, j);
      Odds& group = groups_[tree_.products[j].group];
      const T scale = tree_.groups[tree_.products[j].group].scale, stretch = kLog2e / scale;
      FOR_EACH_VECTOR(u) {
        odds_[j].at[u] = WithPrice(j, u, t_.mean[j] * stretch, t_.prices[j], scale, stretch);
        if (t_.sold[j]) group.shift.at[u] = S::Max(odds_[j].at[u], group.shift.at[u]);
      }
    }
    for (int64_t j = 0; j < tree_.used; ++j) {
      if (!t_.sold[j]) continue;
      Odds& group = groups_[tree_.products[j].group];
      const Block odds = Shifted(odds_[j], group.shift, 0);
      FOR_EACH_VECTOR(u) {
        const V margin = T(t_.margins[j]) - (t_.costs.data ? costs_[j].at[u] : V{});
        group.total.at[u] += odds.at[u];
        holdings_[tree_.products[j].holding].profit.at[u] += odds.at[u] * margin;
      }
    }
  }

  static Block Shifted(const Block& logs, const Block& shift, T further) {
    Block odds;
    FOR_EACH_VECTOR(u) odds.at[u] = S::Exp2(logs.at[u] - shift.at[u] - further);
    return odds;
  }

  void ShiftForOutside() {
    Block& shift = groups_[top_].shift;
    FOR_EACH_VECTOR(u) shift.at[u] = S::Max(shift.at[u], outside_.at[u]);
  }

  // Adds each group to its parent, a level at a time. It says whether every total is moderate.
  bool AddByGroup(bool guarded) {
    V unsafe{};
    for (int32_t first = 0, end; first < top_; first = end) {
      end = first < t_.subnests.count ? t_.subnests.count : top_;
      for (int32_t g = first; g < end; ++g) {
        const Group<T>& place = tree_.groups[g];
        if (place.IsEmpty()) continue;
        Odds &group = groups_[g], &parent = groups_[place.parent];
        const T ratio = place.scale / tree_.groups[place.parent].scale;
        FOR_EACH_VECTOR(u) unsafe = IsModerate(group.total.at[u]) ? unsafe : All(1);
        const Block logs = group.shift + kLog2e * Log(group.total);
        group.inclusive = IfZero(group.total, Block::All(-S::kInfinity), logs);
        group.gain = group.inclusive * ratio;
        if (guarded) parent.shift = Max(group.gain, parent.shift);
      }
      if (guarded && end == top_) ShiftForOutside();
      for (int32_t g = first; g < end; ++g) {
        if (!tree_.groups[g].IsEmpty()) AddToParent(g);
      }
    }
    Odds& market = groups_[top_];
    market.total += Shifted(outside_, market.shift, 0);
    FOR_EACH_VECTOR(u) unsafe = IsModerate(market.total.at[u]) ? unsafe : All(1);
    Normalise(top_);
    return S::Largest(unsafe) == 0;
  }

  void AddToParent(int32_t g) {
    const Group<T>& place = tree_.groups[g];
    const Block odds = Shifted(groups_[g].gain, groups_[place.parent].shift, 0);
    Normalise(g);
    groups_[place.parent].total += odds;
    groups_[g].factor *= odds;
    for (int32_t h = place.first_holding; h < place.end_holding; ++h) {
      holdings_[tree_.holdings[h].holding].profit += holdings_[h].profit * odds;
    }
  }

  // Makes each holding's profit that from a draw who chooses within the group.
  void Normalise(int32_t g) {
    const Block inverse = IfZero(groups_[g].total, Block{}, T(1) / groups_[g].total);
    for (int32_t h = tree_.groups[g].first_holding; h < tree_.groups[g].end_holding; ++h) {
      holdings_[h].profit *= inverse;
    }
    groups_[g].factor = inverse;
  }

  // Goes down the tree. Of those who reconsider a product, the part ρ choose again in its group.
  // The products of a group that nobody can choose take their limits as they vanish.
  void FindProbabilities(bool guarded) {
    Odds& market = groups_[top_];
    market.factor *= weights_;
    market.gain = Block::All(1);
    market.shift = T(0) - market.shift;
    Pool(tree_.groups[top_]);
    for (int32_t g = top_ - 1; g >= 0; --g) {
      const Group<T>& place = tree_.groups[g];
      if (place.IsEmpty()) continue;
      Odds &group = groups_[g], &parent = groups_[place.parent];
      const T ratio = place.scale / tree_.groups[place.parent].scale;
      const Block rho = IfZero(group.total, Block{}, Block::All(1 - ratio));
      group.factor = guarded ? parent.factor : parent.factor * group.factor;
      if (guarded) {
        const Block inclusive = IfZero(group.total, Block{}, group.inclusive);
        group.shift = parent.shift - parent.gain * rho * inclusive;
        group.gain = IfZero(group.total, parent.gain * ratio, parent.gain);
      }
      Pool(place);
      for (int32_t h = place.first_holding; h < place.end_holding; ++h) {
        Block& within = holdings_[h].recaptured;
        const Block& beyond = holdings_[tree_.holdings[h].holding].recaptured;
        within = beyond + rho * (within - beyond);
      }
    }
  }

  // What each firm cares about of the profits in a group.
  void Pool(const Group<T>& group) {
    const int32_t first = group.first_holding, end = group.end_holding;
    Block all{};
    for (int32_t h = first; h < end && t_.rivals != 0; ++h)
      all += T(t_.rivals) * holdings_[h].profit;
    for (int32_t h = first; h < end; ++h) {
      Block sum = t_.between.data ? Block{} : all + T(1 - t_.rivals) * holdings_[h].profit;
      for (int32_t k = first; k < end && t_.between.data; ++k) {
        const int64_t pair =
            tree_.holdings[h].firm * t_.between.row_stride + tree_.holdings[k].firm;
        sum += T(t_.between.data[pair]) * holdings_[k].profit;
      }
      holdings_[h].recaptured = sum;
    }
  }

  // Turns utilities into odds, on the scale of the highest that each product has had so far.
  void Rescale() {
    for (int64_t j = 0; j < tree_.used; ++j) {
      if (!t_.available[j]) continue;
      const Odds& group = groups_[tree_.products[j].group];
      Block logs;
      V highest = All(log_scales_[j]);
      FOR_EACH_VECTOR(u) {
        logs.at[u] = group.gain.at[u] * odds_[j].at[u] + group.shift.at[u];
        highest = weights_.at[u] == 0 ? highest : S::Max(logs.at[u], highest);
      }
      if (const T scale = S::Largest(highest); scale > log_scales_[j]) {
        const V shrunk = S::Exp2(All(log_scales_[j] - scale));
        for (V& sum : sums_[j].at) sum *= shrunk;
        log_scales_[j] = scale;
      }
      odds_[j] = Shifted(logs, Block{}, log_scales_[j]);
    }
  }

  // The second pass.
  template <bool kCosts>
  void AddByProduct(bool fresh) {
    static constexpr Totals kZeros{};
    int64_t done = 0;
    for (int32_t g = 0; g < tree_.leaves; ++g) {
      const Weights weights = WeightsOf(g);
      for (int32_t h = tree_.groups[g].first_holding; h < tree_.groups[g].end_holding; ++h) {
        const Block profit = holdings_[h].recaptured;
        for (int32_t j = tree_.holdings[h].first_member; j != kNone; j = tree_.products[j].next) {
          if (kCosts) reader_.Prefetch(t_.costs.data, done++);
          const Totals sums = Added<kCosts>(fresh ? kZeros : sums_[j], j, weights, profit);
          for (int row = 0; row < 5 + kCosts; ++row) sums_[j].at[row] = sums.at[row];
        }
      }
    }
  }

  INLINE Weights WeightsOf(int32_t g) const {
    const Block by_slope = groups_[g].factor * slope_;
    return {groups_[g].factor, by_slope, by_slope * slope_};
  }

  // A product's sums with this block's L, L D, L D π, L B, L B π, and L times any costs.
  template <bool kCosts>
  INLINE Totals Added(const Totals& from, int64_t j, const Weights& weights, const Block& profit) {
    V share = from.at[0], response = from.at[1], recaptured = from.at[2];
    V convexity = from.at[3], both = from.at[4], serving = kCosts ? from.at[5] : V{};
    FOR_EACH_VECTOR(u) {
      const V odds = odds_[j].at[u], weight = weights.plain.at[u];
      const V cost = kCosts ? odds * costs_[j].at[u] : V{};
      const V kept = kCosts ? odds * profit.at[u] + cost : odds * profit.at[u];
      const V d = kUniform ? weights.by_slope.at[u] : weight * slopes_[j].at[u];
      const V b = kUniform ? weights.by_convexity.at[u] : weight * convexities_[j].at[u];
      share += odds * weight;
      response += odds * d;
      recaptured += kept * d;
      convexity += odds * b;
      both += kept * b;
      serving += cost * weight;
    }
    return {{share, response, recaptured, convexity, both, serving}};
  }

  // Reads the block of draws from `first`, and clears its sums.
  void Begin(int64_t first) {
    reader_.MoveTo(first);
    reader_.ReadColumn(t_.outside, 1, outside_);
    reader_.ReadWeights(weights_);
    reader_.ReadColumn(t_.alpha.data, t_.alpha.row_stride, slope_);
    outside_ = outside_ * kLog2e;
    slope_ = T(0) - slope_;
    if (t_.costs.data) reader_.Read(t_.costs, costs_);
    if (t_.alpha.by_column) reader_.Read(t_.alpha, slopes_);
    if (t_.income.data) reader_.ReadColumn(t_.income.data, t_.income.row_stride, income_);
    if (t_.income.by_column) reader_.Read(t_.income, convexities_);
    for (int32_t g = 0; g <= top_; ++g) groups_[g].total = groups_[g].shift = Block{};
  }

  // Utility with its price, times `stretch`, from what `Begin` read. Unless they are uniform, it
  // keeps the slope D and the convexity D² + D′, less the factors of 1 / (1 − ρ) that the sums get.
  INLINE V WithPrice(int64_t j, int u, T mean, T price, T scale, T stretch) {
    V slope = !kUniform && t_.alpha.by_column ? -slopes_[j].at[u] : slope_.at[u], inverse{};
    V value = mean + slope * (price * stretch);
    if (!kUniform && t_.income.data) {
      const V income = (t_.income.by_column ? convexities_[j] : income_).at[u];
      const auto beyond = price >= income * (1 - 2 * S::kEpsilon);
      const V left = S::Log1p(beyond ? V{} : -price / income);
      value = beyond ? All(-S::kInfinity) : mean - slope * left * stretch;
      inverse = beyond ? V{} : 1 / (income - price), slope *= inverse;
    }
    if (!kUniform)
      slopes_[j].at[u] = slope, convexities_[j].at[u] = slope * (slope + inverse * scale);
    return odds_[j].at[u] * stretch + value;
  }

  const Task<Given> t_;
  Arena arena_;
  const Tree<T> tree_{t_, arena_};
  const int32_t top_ = tree_.top;
  Block* const odds_ = arena_.Take<Block>(t_.products);
  Totals* const sums_ = arena_.Take<Totals>(t_.products + kLanes);
  Odds* const groups_ = arena_.Take<Odds>(top_ + 1);
  Holding* const holdings_ = arena_.Take<Holding>(t_.MostHoldings());
  Reader<Given, T, kBlock> reader_{t_, tree_.used, arena_.Take<Block>(t_.factors)};
  Block* const slopes_ = arena_.Take<Block>(t_.products);
  Block* const convexities_ = arena_.Take<Block>(t_.products);
  Block* const costs_ = arena_.Take<Block>(t_.products);
  Given* const log_scales_ = t_.result;
  Block outside_, weights_, slope_, income_;
};

template <typename T>
void Run(const Task<T>& task, void* scratch) {
  if (task.income.data || task.alpha.by_column) return Pass<T, T, false, 2>(task, scratch).Run();
  if constexpr (sizeof(T) == 8) {
    constexpr int kBlock = kBytes == 64 ? 3 : kWidestBlock;
    const bool rough = task.accuracy == Accuracy::kRough;
    if (rough && Pass<T, float, true, kBlock>(task, scratch).RunUnguarded()) return;
  }
  // Wide blocks are fastest, unless they leave many lanes of the last one spare.
  const int64_t vectors = (task.last_draw - task.first_draw - 1) / Simd<T>::kLanes + 1;
  if (vectors == 1) return Pass<T, T, true, 1>(task, scratch).Run();
  if (task.products > kWideMarket || (vectors + 2) / 3 * 33 < (vectors + 4) / 5 * 50)
    return Pass<T, T, true, 3>(task, scratch).Run();
  Pass<T, T, true, kWidestBlock>(task, scratch).Run();
}

}  // namespace

extern const Kernel KERNEL = {INSTRUCTIONS, Run<float>, Run<double>, Differentiate, Differentiate,
                              Mix,          Mix,        Extend,      Imply};

}  // namespace jaxbertrand
