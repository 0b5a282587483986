// The sums over draws of games/sums.py, in two passes over each block of draws.
//
// A vector holds one product for several draws, so a sum by firm adds whole vectors. The first pass
// forms the odds, and adds them up by group and by firm. The groups are any subnests, any nests and
// the whole market, and their sums go up that tree and come down again as probabilities. The second
// pass finds the odds still in the cache, and adds to each product's sums. Logs are to base 2.
#include "kernel.h"

#include "intervals.h"
#include "simd.h"

namespace jaxbertrand {
namespace {

// The task's numbers are `Given`, and the arithmetic is in T. kUniform says that price is linear,
// with one α a draw. Its slopes then need not be stored. A block is kBlock vectors of draws.
template <typename Given, typename T, bool kUniform, int kBlock>
class Pass : Simd<T> {
  using S = Simd<T>;
  using V = typename S::V;
  using S::All, S::kLanes, S::kLog2e;
  static constexpr int kDraws = kBlock * kLanes;
  static constexpr bool kRough = sizeof(T) < sizeof(Given);
  static constexpr int32_t kNone = -1;

  struct Block {  // A value for each draw of the block.
    V at[kBlock];
  };
  struct Totals {  // A product's sums, whose lanes are yet to be added up.
    V at[6];
  };
  struct Group {
    // The sum of its members' odds over 2^shift, the log of that sum, and what turns such odds into
    // those of the parent. On the way down, a member's probability is 2^(gain × utility + shift)
    // under the guards, and otherwise its odds. Either is then multiplied by `factor`.
    Block total, shift, inclusive, factor, gain;
    T scale;  // 1 − ρ
    int32_t parent, first_member, first_holding, end_holding;
  };
  struct Holding {  // A firm's sums in a group: of L m, then its π, and two for the Jacobian.
    Block profit, recaptured, sales, revenue;
  };
  struct Member {  // A product, or after the products a holding, in a list of its group's and then
                   // of its holding's.
    int32_t group, firm, next, holding, first_member;
  };

 public:
  Pass(const Task<Given>& task, void* scratch) : t_(task), free_(static_cast<char*>(scratch)) {
    FindGroups();
    FindHoldings();
  }

  // Guards against overflow cost a second exponential, so they wait until a pass without them
  // fails.
  void Run() {
    if (!RunUnguarded()) Sum<true>();
  }

  bool RunUnguarded() {
    bool all_sold = true;
    for (int64_t j = 0; j < t_.products; ++j) all_sold &= t_.sold[j] || !t_.available[j];
    return all_sold && Sum<false>();
  }

 private:
  // Each group comes before its parent, so the subnests are first and the market is last.
  void FindGroups() {
    const int32_t inner = t_.subnests.count;
    for (int32_t g = 0; g <= top_; ++g) {
      const T rho = g < inner ? t_.subnests.rho[g] : g < top_ ? t_.nests.rho[g - inner] : 0;
      groups_[g].scale = 1 - rho, groups_[g].parent = top_, groups_[g].first_member = kNone;
    }
    for (int32_t j = 0; j < t_.products; ++j) {
      if (!t_.available[j]) continue;
      used_ = j + 1;
      const int32_t nest = top_ ? inner + t_.nests.index[j] : top_;
      if (inner) groups_[t_.subnests.index[j]].parent = nest;
      Join(j, inner ? t_.subnests.index[j] : nest, t_.firms[j]);
    }
  }

  void FindHoldings() {
    int32_t count = 0;
    for (int64_t f = 0; f < t_.firm_count; ++f) latest_[f] = kNone;
    for (int32_t g = 0; g <= top_; ++g) {
      Group& group = groups_[g];
      group.first_holding = count;
      for (int32_t k = group.first_member, next; k != kNone; k = next) {
        const int32_t firm = members_[k].firm;
        if (latest_[firm] < group.first_holding) {
          held_[count] = {g, firm, kNone, kNone, kNone}, latest_[firm] = count++;
          if (g < top_) Join(t_.products + latest_[firm], group.parent, firm);
        }
        Member &member = members_[k], &holding = held_[latest_[firm]];
        next = member.next, member.holding = latest_[firm];
        member.next = holding.first_member, holding.first_member = k;
      }
      group.end_holding = count;
    }
  }

  INLINE void Join(int32_t member, int32_t group, int32_t firm) {
    members_[member] = {group, firm, groups_[group].first_member, kNone, kNone};
    groups_[group].first_member = member;
  }

  // Whether the sums can be trusted.
  template <bool kGuarded>
  bool Sum() {
    const int64_t n = t_.products;
    for (int64_t j = 0; j < n; ++j) log_scales_[j] = kGuarded ? S::kLowest : 0;
    // Without guards, the first block of draws starts each sum and need not add to it.
    const bool started = kGuarded || t_.job != Job::kSums;
    for (int64_t j = 0; j < (n + kLanes - 1) / kLanes * kLanes; ++j) {
      if (started || j >= n || !t_.available[j]) sums_[j] = Totals{};
    }
    for (int64_t draw = t_.first_draw; draw < t_.last_draw; draw += kDraws) {
      Begin(draw);
      const int32_t summed = kGuarded ? 0 : leaves_[-1].end_holding;
      for (int32_t h = summed; h < groups_[top_].end_holding; ++h) holdings_[h].profit = Block{};
      kGuarded ? AddGuarded() : t_.costs.data ? AddByDraw<true>() : AddByDraw<false>();
      if (t_.job != Job::kSums) AddDirection<kGuarded>();
      if (!AddByGroup(kGuarded) && !kGuarded) return false;
      FindProbabilities(kGuarded);
      if (kGuarded) Rescale();
      if (t_.job != Job::kSums) AddResponses();
      const bool fresh = !started && draw == t_.first_draw;
      if (t_.job == Job::kSums)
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
    bool safe = true;
    for (int64_t j = 0; j < n; ++j) {
      if (kGuarded) log_scales_[j] /= kLog2e;
      if (!t_.available[j]) continue;
      safe &= IsModerate(__builtin_fabs(result[j])) && __builtin_isfinite(result[2 * n + j]);
      const Given convexity = __builtin_fabs(result[3 * n + j]);  // It has the unit of α².
      safe &= !kRough || (convexity > 0x1p-96 && convexity < 0x1p96);
      if (!top_) continue;
      const T stretch = 1 / groups_[members_[j].group].scale;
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
    for (Group* group = groups_; group < leaves_; ++group) {
      const T scale = group->scale, stretch = kLog2e / scale;
      Block total{};
      for (int32_t h = group->first_holding; h < group->end_holding; ++h) {
        Block profit{};
        for (int32_t j = held_[h].first_member; j != kNone; j = members_[j].next) {
          Prefetch(t_.utility.data, done++);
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
      group->total = total;
    }
  }

  // The same under the guards, where `odds_` keeps the utilities.
  void AddGuarded() {
    for (int32_t g = 0; g <= top_; ++g) {
      FOR_EACH_VECTOR(u) groups_[g].shift.at[u] = All(S::kLowest);
    }
    if (!top_) ShiftForOutside();
    for (int64_t j = 0; j < used_; ++j) {
      if (!t_.available[j]) continue;
      Prefetch(t_.utility.data, j);
      Group& group = groups_[members_[j].group];
      const T stretch = kLog2e / group.scale;
      FOR_EACH_VECTOR(u) {
        odds_[j].at[u] = WithPrice(j, u, t_.mean[j] * stretch, t_.prices[j], group.scale, stretch);
        if (t_.sold[j]) group.shift.at[u] = S::Max(odds_[j].at[u], group.shift.at[u]);
      }
    }
    for (int64_t j = 0; j < used_; ++j) {
      if (!t_.sold[j]) continue;
      Group& group = groups_[members_[j].group];
      const Block odds = Shifted(odds_[j], group.shift, 0);
      FOR_EACH_VECTOR(u) {
        const V margin = T(t_.margins[j]) - (t_.costs.data ? costs_[j].at[u] : V{});
        group.total.at[u] += odds.at[u];
        holdings_[members_[j].holding].profit.at[u] += odds.at[u] * margin;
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
      for (Group* g = groups_ + first; g < groups_ + end; ++g) {
        if (g->first_member == kNone) continue;
        Group& parent = groups_[g->parent];
        FOR_EACH_VECTOR(u) {
          const V total = g->total.at[u];
          const V logs = g->shift.at[u] + kLog2e * S::Log(total, total - 1);
          unsafe = IsModerate(total) ? unsafe : All(1);
          g->inclusive.at[u] = total == 0 ? All(-S::kInfinity) : logs;
          g->gain.at[u] = g->inclusive.at[u] * (g->scale / parent.scale);
          if (guarded) parent.shift.at[u] = S::Max(g->gain.at[u], parent.shift.at[u]);
        }
      }
      if (guarded && end == top_) ShiftForOutside();
      for (Group* g = groups_ + first; g < groups_ + end; ++g) {
        if (g->first_member != kNone) AddToParent(*g);
      }
    }
    Group& market = groups_[top_];
    const Block outside = Shifted(outside_, market.shift, 0);
    FOR_EACH_VECTOR(u) unsafe = IsModerate(market.total.at[u] += outside.at[u]) ? unsafe : All(1);
    Normalise(market);
    return S::Largest(unsafe) == 0;
  }

  void AddToParent(Group& group) {
    Group& parent = groups_[group.parent];
    const Block odds = Shifted(group.gain, parent.shift, 0);
    Normalise(group);
    FOR_EACH_VECTOR(u) parent.total.at[u] += odds.at[u], group.factor.at[u] *= odds.at[u];
    for (int32_t h = group.first_holding; h < group.end_holding; ++h) {
      Block& profit = holdings_[held_[h].holding].profit;
      FOR_EACH_VECTOR(u) profit.at[u] += holdings_[h].profit.at[u] * odds.at[u];
    }
  }

  // Makes each holding's profit that from a draw who chooses within the group.
  void Normalise(Group& group) {
    Block inverse;
    FOR_EACH_VECTOR(u) inverse.at[u] = group.total.at[u] == 0 ? V{} : 1 / group.total.at[u];
    for (int32_t h = group.first_holding; h < group.end_holding; ++h) {
      FOR_EACH_VECTOR(u) holdings_[h].profit.at[u] *= inverse.at[u];
    }
    group.factor = inverse;
  }

  // Goes down the tree. Of those who reconsider a product, the part ρ choose again in its group.
  void FindProbabilities(bool guarded) {
    Group& market = groups_[top_];
    FOR_EACH_VECTOR(u) {
      market.factor.at[u] *= weights_.at[u];
      market.gain.at[u] = All(1), market.shift.at[u] = -market.shift.at[u];
    }
    Pool(market);
    for (int32_t g = top_ - 1; g >= 0; --g) {
      Group &group = groups_[g], &parent = groups_[group.parent];
      if (group.first_member == kNone) continue;
      Block rho;
      FOR_EACH_VECTOR(u) {
        const auto empty =
            group.total.at[u] == 0;  // Its products take their limits as they vanish.
        const V gain = parent.gain.at[u], ratio = All(group.scale / parent.scale);
        rho.at[u] = empty ? V{} : 1 - ratio;
        group.factor.at[u] = parent.factor.at[u] * (guarded ? All(1) : group.factor.at[u]);
        if (!guarded) continue;
        const V inclusive = empty ? V{} : group.inclusive.at[u];
        group.shift.at[u] = parent.shift.at[u] - gain * rho.at[u] * inclusive;
        group.gain.at[u] = empty ? gain * ratio : gain;
      }
      Pool(group);
      for (int32_t h = group.first_holding; h < group.end_holding; ++h) {
        Block &within = holdings_[h].recaptured, &beyond = holdings_[held_[h].holding].recaptured;
        FOR_EACH_VECTOR(u) within.at[u] = beyond.at[u] + rho.at[u] * (within.at[u] - beyond.at[u]);
      }
    }
  }

  // What each firm cares about of the profits in a group.
  void Pool(const Group& group) {
    const int32_t first = group.first_holding, end = group.end_holding;
    Block all{};
    for (int32_t h = first; h < end && t_.rivals != 0; ++h) {
      FOR_EACH_VECTOR(u) all.at[u] += T(t_.rivals) * holdings_[h].profit.at[u];
    }
    for (int32_t h = first; h < end; ++h) {
      Block sum{};
      if (!t_.between.data) {
        FOR_EACH_VECTOR(u) sum.at[u] = all.at[u] + T(1 - t_.rivals) * holdings_[h].profit.at[u];
      }
      for (int32_t k = first; k < end && t_.between.data; ++k) {
        const T weight = t_.between.data[held_[h].firm * t_.between.row_stride + held_[k].firm];
        FOR_EACH_VECTOR(u) sum.at[u] += weight * holdings_[k].profit.at[u];
      }
      holdings_[h].recaptured = sum;
    }
  }

  // Turns utilities into odds, on the scale of the highest that each product has had so far.
  void Rescale() {
    for (int64_t j = 0; j < used_; ++j) {
      if (!t_.available[j]) continue;
      const Group& group = groups_[members_[j].group];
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

  // The second pass for Job::kSums: L, L D, L D π, L B, L B π, and L times any costs.
  template <bool kCosts>
  void AddByProduct(bool fresh) {
    static constexpr Totals kZeros{};
    int64_t done = 0;
    for (const Group* group = groups_; group < leaves_; ++group) {
      const Block weights = group->factor;
      Block by_slope, by_convexity;
      FOR_EACH_VECTOR(u) {
        by_slope.at[u] = weights.at[u] * slope_.at[u];
        by_convexity.at[u] = by_slope.at[u] * slope_.at[u];
      }
      for (int32_t h = group->first_holding; h < group->end_holding; ++h) {
        const Block profit = holdings_[h].recaptured;
        for (int32_t j = held_[h].first_member; j != kNone; j = members_[j].next) {
          if (kCosts) Prefetch(t_.costs.data, done++);
          V* const sums = sums_[j].at;
          const V* const from = fresh ? kZeros.at : sums;
          V share = from[0], response = from[1], recaptured = from[2];
          V convexity = from[3], both = from[4], serving = kCosts ? from[5] : V{};
          FOR_EACH_VECTOR(u) {
            const V odds = odds_[j].at[u], cost = kCosts ? odds * costs_[j].at[u] : V{};
            const V kept = kCosts ? odds * profit.at[u] + cost : odds * profit.at[u];
            const V d = kUniform ? by_slope.at[u] : weights.at[u] * slopes_[j].at[u];
            const V b = kUniform ? by_convexity.at[u] : weights.at[u] * convexities_[j].at[u];
            share += odds * weights.at[u], response += odds * d, convexity += odds * b;
            recaptured += kept * d, both += kept * b, serving += cost * weights.at[u];
          }
          sums[0] = share, sums[1] = response, sums[2] = recaptured;
          sums[3] = convexity, sums[4] = both;
          if (kCosts) sums[5] = serving;
        }
      }
    }
  }

  // What the first pass adds for a product with the Jacobian.
  template <bool kGuarded>
  void AddDirection() {
    const Group& market = groups_[top_];
    for (int32_t h = 0; h < market.end_holding; ++h) {
      Block sales{}, revenue{};
      for (int32_t j = held_[h].first_member; j != kNone; j = members_[j].next) {
        const T log_scale = t_.direction_log_scale[j];
        T a = t_.of_share[j], b = t_.of_response[j], v = t_.of_recaptured[j];
        if (a == 0 && b == 0 && v == 0) continue;
        if (!kGuarded && log_scale != 0) {
          const T scale = __builtin_exp(-log_scale);
          a *= scale, b *= scale, v *= scale;
        }
        FOR_EACH_VECTOR(u) {
          V odds = odds_[j].at[u];
          if (kGuarded) odds = S::Exp2(odds - market.shift.at[u] - log_scale * kLog2e);
          sales.at[u] += odds * v * Slope(j, u), revenue.at[u] += odds * (a + b * Slope(j, u));
        }
      }
      holdings_[h].sales = sales, holdings_[h].revenue = revenue;
    }
  }

  // The second pass for a product with the Jacobian: L, L D (x + m y) and L y. For each firm
  // and draw, x and y follow from the first pass, and they take the place of `revenue` and `sales`.
  void AddResponses() {
    const Group& market = groups_[top_];
    Holding* const end = holdings_ + market.end_holding;
    FOR_EACH_VECTOR(u) {
      const V scale = market.total.at[u] == 0 ? V{} : 1 / market.total.at[u];
      V sales{}, net{};
      for (Holding* f = holdings_; f < end; ++f) {
        f->sales.at[u] *= scale, f->revenue.at[u] *= scale;
        sales += f->sales.at[u];
        net += f->revenue.at[u] - 2 * f->profit.at[u] * f->sales.at[u];
      }
      for (Holding* f = holdings_; f < end; ++f) {
        V &x = f->revenue.at[u], &y = f->sales.at[u];
        x = t_.job == Job::kTransposed ? net : x - 2 * f->profit.at[u] * sales;
        y = t_.job == Job::kTransposed ? y : sales;
      }
    }
    const Block weights = market.factor;
    for (int32_t h = 0; h < market.end_holding; ++h) {
      const Block x = holdings_[h].revenue, y = holdings_[h].sales;
      for (int32_t j = held_[h].first_member; j != kNone; j = members_[j].next) {
        V* const sums = sums_[j].at;
        V share = sums[0], by_price = sums[1], by_margin = sums[2];
        const T margin = t_.margins[j];
        FOR_EACH_VECTOR(u) {
          const V chosen = odds_[j].at[u] * weights.at[u];
          share += chosen, by_margin += chosen * y.at[u];
          by_price += chosen * Slope(j, u) * (x.at[u] + margin * y.at[u]);
        }
        sums[0] = share, sums[1] = by_price, sums[2] = by_margin;
      }
    }
  }

  INLINE V Slope(int64_t j, int u) const { return kUniform ? slope_.at[u] : slopes_[j].at[u]; }

  // Reads the block of draws from `first`, and clears its sums. The last draw fills spare lanes.
  void Begin(int64_t first) {
    first_ = first, left_ = t_.last_draw - first;
    ReadColumn(t_.outside, 1, outside_);
    ReadColumn(t_.weights, 1, weights_);
    for (int64_t i = left_; i < kDraws; ++i) weights_.at[i / kLanes][i % kLanes] = 0;
    ReadColumn(t_.alpha.data, t_.alpha.row_stride, slope_);
    FOR_EACH_VECTOR(u) outside_.at[u] *= kLog2e, slope_.at[u] = -slope_.at[u];
    t_.utility.data ? Read(t_.utility, odds_) : ReadFactors();
    if (t_.costs.data) Read(t_.costs, costs_);
    if (t_.alpha.by_column) Read(t_.alpha, slopes_);
    if (t_.income.data) ReadColumn(t_.income.data, t_.income.row_stride, income_);
    if (t_.income.by_column) Read(t_.income, convexities_);
    for (int32_t g = 0; g <= top_; ++g) groups_[g].total = groups_[g].shift = Block{};
  }

  INLINE int64_t Draw(int i) const { return first_ + (i < left_ ? i : left_ - 1); }

  void ReadColumn(const Given* column, int64_t stride, Block& to) const {
    FOR_EACH_VECTOR(u) {
      if (stride == 1 && (u + 1) * kLanes <= left_) {
        to.at[u] = S::Load(column + first_ + u * kLanes);
        continue;
      }
      T* lanes = reinterpret_cast<T*>(to.at + u);
      for (int i = 0; i < kLanes; ++i) lanes[i] = column[Draw(u * kLanes + i) * stride];
    }
  }

  // Transposes kLanes draws and products at a time. The last such tile overlaps the one before.
  void Read(const Matrix<Given>& from, Block* to) const {
    if (t_.products < kLanes) {
      for (int j = 0; j < used_; ++j) ReadColumn(from.data + j, from.row_stride, to[j]);
      return;
    }
    const int64_t end = used_, last = t_.products - kLanes;
    for (int u = 0; u < kBlock; ++u) {
      const Given* rows[kLanes];
#pragma GCC unroll 16
      for (int i = 0; i < kLanes; ++i) rows[i] = from.data + Draw(u * kLanes + i) * from.row_stride;
      for (int64_t next = 0; next < end; next += kLanes) {
        const int64_t j = next < last ? next : last;
        V tile[kLanes];
#pragma GCC unroll 16
        for (int i = 0; i < kLanes; ++i) tile[i] = S::Load(rows[i] + j);
        S::Transpose(tile);
#pragma GCC unroll 16
        for (int i = 0; i < kLanes; ++i) to[j + i].at[u] = tile[i];
      }
    }
  }

  void ReadFactors() {
    for (int64_t k = 0; k < t_.factors; ++k) ReadColumn(t_.tastes + k, t_.factors, tastes_[k]);
    for (int64_t j = 0; j < used_; ++j) {
      Block sum{};
      for (int64_t k = 0; k < t_.factors; ++k) {
        const T trait = t_.characteristics[j * t_.factors + k];
        FOR_EACH_VECTOR(u) sum.at[u] += trait * tastes_[k].at[u];
      }
      odds_[j] = sum;
    }
  }

  // Asks for one product's worth of the next block. Asking for all at once would stall until it
  // came.
  INLINE void Prefetch(const Given* data, int64_t part) const {
    constexpr int kSize = kDraws * sizeof(Given);
    const uintptr_t next =
        uintptr_t(data) + (first_ + kDraws) * t_.products * sizeof(Given) + part * kSize;
    for (int at = 0; data && at < kSize; at += kAlignment)
      __builtin_prefetch((void*)(next + at), 0, 2);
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

  template <typename X>
  X* Take(int64_t count) {
    const int64_t bytes = (count * sizeof(X) + kAlignment - 1) / kAlignment * kAlignment;
    return reinterpret_cast<X*>((free_ += bytes) - bytes);
  }

  const Task<Given> t_;
  char* free_;
  const int32_t top_ = t_.GroupCount() - 1;
  Block *const odds_ = Take<Block>(t_.products), *const tastes_ = Take<Block>(t_.factors);
  Totals* const sums_ = Take<Totals>(t_.products + kLanes);
  Group* const groups_ = Take<Group>(top_ + 1);
  Group* const leaves_ =
      groups_ + (t_.subnests.count ? t_.subnests.count : top_ + !top_);  // Their end.
  Holding* const holdings_ = Take<Holding>(t_.MostHoldings());
  Member *const members_ = Take<Member>(t_.products + t_.MostHoldings()), *const held_ =
                                                                              members_ +
                                                                              t_.products;
  int32_t* const latest_ = Take<int32_t>(t_.firm_count);  // Each firm's last holding so far.
  Block *const slopes_ = Take<Block>(t_.products), *const convexities_ = Take<Block>(t_.products);
  Block* const costs_ = Take<Block>(t_.products);
  Given* const log_scales_ = t_.result;
  int64_t used_ = 0, first_ = 0,
          left_ = 0;  // Products up to the last available one; this block's draws.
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
  if ((vectors + 2) / 3 * 33 < (vectors + 4) / 5 * 50)
    return Pass<T, T, true, 3>(task, scratch).Run();
  Pass<T, T, true, kWidestBlock>(task, scratch).Run();
}

}  // namespace

extern const Kernel KERNEL = {INSTRUCTIONS, Run<float>, Run<double>, Mix, Mix, Extend, Imply};

}  // namespace jaxbertrand
