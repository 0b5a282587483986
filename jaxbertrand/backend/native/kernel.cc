// The sums over draws of games/sums.py, in two passes over each block of draws.
//
// A vector holds one product for several draws, so a sum by firm adds whole vectors. The first pass
// forms the odds, and adds them up by draw and by firm. The second finds them still in the cache,
// and adds to each product's sums.
#include "kernel.h"

#include "intervals.h"
#include "simd.h"

namespace jaxbertrand {
namespace {

constexpr int64_t kCacheBytes = 1 << 17;

// kUniform says that price is linear, with one α a draw. Its slopes then need not be stored.
// A block is kBlock vectors of draws.
template <typename T, bool kUniform, int kBlock>
class Pass : Simd<T> {
  using S = Simd<T>;
  using V = typename S::V;
  using S::All, S::kLanes;
  static constexpr int kDraws = kBlock * kLanes;

  struct Block {  // A value for each draw of the block.
    V at[kBlock];
  };
  struct Cell {  // Utility, its slope D in price, and its convexity D² + D′.
    V utility, slope, convexity;
  };
  struct Firm {  // Sums over a firm's products of L m, L D v and L (r + m D) v.
    Block profit, sales, revenue;
  };
  using Tile = Block[kLanes];

 public:
  Pass(const Task<T>& task, void* scratch)
      : t_(task),
        odds_(static_cast<Block*>(scratch)),
        slopes_(odds_ + t_.products),
        convexities_(slopes_ + t_.products),
        tastes_(convexities_ + t_.products),
        firms_(reinterpret_cast<Firm*>(tastes_ + t_.factors)),
        sums_(reinterpret_cast<V*>(firms_ + t_.firm_count)),
        scales_(reinterpret_cast<T*>(sums_ + 5 * t_.products)),
        log_scales_(t_.result) {}

  // Guards against overflow cost three more passes, so they wait until a pass without them fails.
  void Run() {
    bool all_sold = true;
    for (int64_t j = 0; j < t_.products; ++j) {
      log_scales_[j] = 0;
      all_sold &= t_.sold[j] || !t_.available[j];
    }
    if (all_sold && Sum<false>()) return;
    FindLogScales();
    Sum<true>();
  }

 private:
  template <bool kGuarded>
  bool Sum() {
    for (int64_t j = 0; j < t_.products; ++j) {
      scales_[2 * j] = !t_.sold[j] ? 0 : kGuarded ? __builtin_exp(log_scales_[j]) : 1;
      if (t_.job == Job::kSums) continue;
      const T gap = log_scales_[j] - t_.direction_log_scale[j];
      const T v = t_.direction[j];
      scales_[2 * j + 1] = v == 0 || gap == 0 ? v : v * __builtin_exp(gap);
    }
    for (int64_t k = 0; k < 5 * t_.products; ++k) sums_[k] = V{};
    V unsafe{};
    for (int64_t draw = t_.first_draw; draw < t_.last_draw; draw += kDraws) {
      Begin(draw);
      const bool directed = t_.job != Job::kSums;
      const Block total = directed ? AddByDraw<kGuarded, true>() : AddByDraw<kGuarded, false>();
      Block inverse{};
      FOR_EACH_VECTOR(u) {
        unsafe = IsModerate(total.at[u]) ? unsafe : All(1);
        inverse.at[u] = total.at[u] == 0 ? V{} : 1 / total.at[u];
      }
      directed ? AddResponses(inverse) : AddByProduct(inverse);
    }
    T* const result = t_.result + t_.products;
    const int64_t count = 5 * t_.products;
    for (int64_t k = 0; k < count; k += kLanes) {
      V rows[kLanes];
#pragma GCC unroll 16
      for (int i = 0; i < kLanes; ++i) rows[i] = k + i < count ? sums_[k + i] : V{};
      const V sums = S::Sums(rows);
      if (k + kLanes <= count) __builtin_memcpy(result + k, &sums, sizeof sums);
      for (int64_t i = k; k + kLanes > count && i < count; ++i) result[i] = sums[i - k];
    }
    bool safe = S::Largest(unsafe) == 0;
    for (int64_t j = 0; j < t_.products; ++j) {
      const T share = __builtin_fabs(result[j]), recaptured = result[2 * t_.products + j];
      safe &= !t_.available[j] || (IsModerate(share) && __builtin_isfinite(recaptured));
    }
    return safe;
  }

  // Whether a sum of odds has no term at the ceiling, and has lost none that matters to it.
  template <typename X>
  static INLINE auto IsModerate(X sum) {
    return (sum < S::kCeiling / 2) & (sum > 2 / S::kCeiling);
  }

  // The first pass. It returns each draw's sum of odds, the outside good's among them.
  template <bool kGuarded, bool kDirected>
  Block AddByDraw() {
    Block best{}, total;
    if (kGuarded) best = BestUtilities();
    FOR_EACH_VECTOR(u) total.at[u] = S::Exp(outside_.at[u] - best.at[u]);
    for (int64_t f = 0; f < t_.firm_count; ++f) {
      firms_[f].profit = Block{};
      if (kDirected) firms_[f].sales = firms_[f].revenue = Block{};
    }
    ForEachProduct([&](int64_t j, auto cell_at) __attribute__((always_inline)) {
      const T scale = scales_[2 * j], log_scale = log_scales_[j], margin = t_.margins[j];
      Firm& firm = firms_[t_.firms[j]];
      FOR_EACH_VECTOR(u) {
        const Cell cell = cell_at(u);
        const V odds = S::Exp(kGuarded ? cell.utility - best.at[u] - log_scale : cell.utility);
        const V scaled = kGuarded ? odds * scale : odds;
        odds_[j].at[u] = odds;
        if (!kUniform) slopes_[j].at[u] = cell.slope, convexities_[j].at[u] = cell.convexity;
        total.at[u] += scaled;
        firm.profit.at[u] += scaled * margin;
        if (!kDirected) continue;
        const V moved = odds * scales_[2 * j + 1];
        firm.sales.at[u] += moved * cell.slope;
        firm.revenue.at[u] += moved * (t_.retained[j] + margin * cell.slope);
      }
    });
    return Block(total);
  }

  // The second pass for Job::kSums: L, L D, L D π, L B and L B π.
  void AddByProduct(const Block& inverse) {
    const int64_t n = t_.products;
    Block weights{}, by_slope{}, by_convexity{};
    FOR_EACH_VECTOR(u) {
      weights.at[u] = weights_.at[u] * inverse.at[u];
      by_slope.at[u] = weights.at[u] * slope_.at[u],
      by_convexity.at[u] = by_slope.at[u] * slope_.at[u];
      for (int64_t f = 0; f < t_.firm_count; ++f) firms_[f].profit.at[u] *= inverse.at[u];
    }
    for (int64_t j = 0; j < n; ++j) {
      if (!t_.available[j]) continue;
      V* const sums = sums_ + j;
      V share = sums[0], response = sums[n], recaptured = sums[2 * n];
      V convexity = sums[3 * n], both = sums[4 * n];
      const Block& profit = firms_[t_.firms[j]].profit;
      FOR_EACH_VECTOR(u) {
        const V odds = odds_[j].at[u], kept = odds * profit.at[u];
        const V d = kUniform ? by_slope.at[u] : weights.at[u] * slopes_[j].at[u];
        const V b = kUniform ? by_convexity.at[u] : weights.at[u] * convexities_[j].at[u];
        share += odds * weights.at[u], response += odds * d, convexity += odds * b;
        recaptured += kept * d, both += kept * b;
      }
      sums[0] = share, sums[n] = response, sums[2 * n] = recaptured;
      sums[3 * n] = convexity, sums[4 * n] = both;
    }
  }

  // The second pass for a product with the Jacobian: L, and L D x + L (r + m D) y. For each firm
  // and draw, x and y follow from the first pass, and they take the place of `revenue` and `sales`.
  void AddResponses(const Block& inverse) {
    FOR_EACH_VECTOR(u) {
      const V scale = inverse.at[u];
      V sales{}, net{};
      for (int64_t f = 0; f < t_.firm_count; ++f) {
        Firm& firm = firms_[f];
        firm.profit.at[u] *= scale, firm.sales.at[u] *= scale, firm.revenue.at[u] *= scale;
        sales += firm.sales.at[u];
        net += firm.revenue.at[u] - 2 * firm.profit.at[u] * firm.sales.at[u];
      }
      for (int64_t f = 0; f < t_.firm_count; ++f) {
        V &x = firms_[f].revenue.at[u], &y = firms_[f].sales.at[u];
        x = t_.job == Job::kTransposed ? net : x - 2 * firms_[f].profit.at[u] * sales;
        y = t_.job == Job::kTransposed ? y : sales;
      }
      weights_.at[u] *= scale;
    }
    for (int64_t j = 0; j < t_.products; ++j) {
      if (!t_.available[j]) continue;
      const Firm& firm = firms_[t_.firms[j]];
      V share = sums_[j], sum = sums_[t_.products + j];
      FOR_EACH_VECTOR(u) {
        const V chosen = odds_[j].at[u] * weights_.at[u], x = firm.revenue.at[u],
                y = firm.sales.at[u];
        share += chosen;
        sum += chosen * (Slope(j, u) * (x + t_.margins[j] * y) + t_.retained[j] * y);
      }
      sums_[j] = share, sums_[t_.products + j] = sum;
    }
  }

  INLINE V Slope(int64_t j, int u) const { return kUniform ? slope_.at[u] : slopes_[j].at[u]; }

  Block BestUtilities() {
    Block best = outside_;
    FOR_EACH_VECTOR(u) best.at[u] = S::Max(All(S::kLowest), best.at[u]);
    ForEachProduct([&](int64_t j, auto cell_at) {
      if (!t_.sold[j]) return;
      FOR_EACH_VECTOR(u) best.at[u] = S::Max(cell_at(u).utility, best.at[u]);
    });
    return best;
  }

  // Each product's best utility, relative to that of the draw's best option.
  void FindLogScales() {
    for (int64_t j = 0; j < t_.products; ++j) sums_[j] = All(S::kLowest);
    for (int64_t draw = t_.first_draw; draw < t_.last_draw; draw += kDraws) {
      Begin(draw);
      const Block best = BestUtilities();
      ForEachProduct([&](int64_t j, auto cell_at) {
        FOR_EACH_VECTOR(u) {
          const V higher = S::Max(cell_at(u).utility - best.at[u], sums_[j]);
          sums_[j] = weights_.at[u] == 0 ? sums_[j] : higher;
        }
      });
    }
    for (int64_t j = 0; j < t_.products; ++j) log_scales_[j] = S::Largest(sums_[j]);
  }

  // Reads what belongs to the block of draws from `first`. The last draw fills any spare lanes.
  void Begin(int64_t first) {
    const int64_t left = t_.last_draw - first;
    for (int i = 0; i < kDraws; ++i) draws_[i] = i < left ? first + i : t_.last_draw - 1;
    ReadColumn(t_.outside, 1, outside_);
    ReadColumn(t_.weights, 1, weights_);
    for (int64_t i = left; i < kDraws; ++i) weights_.at[i / kLanes][i % kLanes] = 0;
    ReadColumn(t_.alpha.data, t_.alpha.draw_stride, alpha_[0]);
    if (t_.income.data) ReadColumn(t_.income.data, t_.income.draw_stride, income_[0]);
    for (int64_t k = 0; k < t_.factors; ++k) ReadColumn(t_.tastes + k, t_.factors, tastes_[k]);
    FOR_EACH_VECTOR(u) slope_.at[u] = -alpha_[0].at[u];
  }

  void ReadColumn(const T* column, int64_t stride, Block& to) const {
    if (stride == 1 && draws_[0] + kDraws <= t_.last_draw) {
      FOR_EACH_VECTOR(u) to.at[u] = S::Load(column + draws_[0] + u * kLanes);
      return;
    }
    T* lanes = reinterpret_cast<T*>(to.at);
    for (int i = 0; i < kDraws; ++i) lanes[i] = column[draws_[i] * stride];
  }

  // Reads the kLanes products from `first`, or all of them if there are fewer.
  INLINE void ReadTile(const Matrix<T>& from, int64_t first, Tile& to) const {
    if (t_.products < kLanes) {
      for (int j = 0; j < t_.products; ++j) ReadColumn(from.data + j, from.draw_stride, to[j]);
      return;
    }
    for (int u = 0; u < kBlock; ++u) {
      V rows[kLanes];
#pragma GCC unroll 16
      for (int i = 0; i < kLanes; ++i) {
        rows[i] = S::Load(from.data + draws_[u * kLanes + i] * from.draw_stride + first);
      }
      S::Transpose(rows);
#pragma GCC unroll 16
      for (int i = 0; i < kLanes; ++i) to[i].at[u] = rows[i];
    }
  }

  // Calls `visit` with each available product, and a function from a vector of draws to its Cell.
  template <typename Visit>
  INLINE void ForEachProduct(Visit visit) {
    for (int64_t next = 0; next < t_.products; next += kLanes) {
      // The last tile overlaps the one before, so that it reads nothing beyond a row.
      const int64_t end = next + kLanes < t_.products ? next + kLanes : t_.products;
      const int64_t first = end < kLanes ? 0 : end - kLanes;
      bool any = false;
      for (int64_t j = next; j < end; ++j) any |= t_.available[j];
      if (!any) continue;
      if (t_.utility.data) ReadTile(t_.utility, first, utility_);
      if (!kUniform && t_.alpha.by_product) ReadTile(t_.alpha, first, alpha_);
      if (!kUniform && t_.income.by_product) ReadTile(t_.income, first, income_);
      for (int64_t j = next; j < end; ++j) {
        if (!t_.available[j]) continue;
        Block& utility = utility_[j - first];
        t_.utility.data ? Prefetch(first, j - next) : void(utility = Factored(j));
        const T mean = t_.mean[j], price = t_.prices[j];
        visit(j, [&](int u) __attribute__((always_inline)) {
          return WithPrice(utility.at[u] + mean, price, j - first, u);
        });
      }
    }
  }

  // Asks for a part of a later tile. Asking for all of it at once would stall until it came. That
  // tile is in the next block if the cache has room for one, and otherwise further along the rows.
  INLINE void Prefetch(int64_t first, int64_t part) const {
    const int64_t row = t_.products * sizeof(T), block = kDraws * row;
    const uintptr_t tile =
        uintptr_t(t_.utility.data + first) + (block <= kCacheBytes ? block : 2 * kAlignment);
    FOR_EACH_VECTOR(u) __builtin_prefetch((void*)(tile + draws_[part * kBlock + u] * row));
  }

  INLINE Block Factored(int64_t j) const {
    Block sum{};
    for (int64_t k = 0; k < t_.factors; ++k) {
      const T trait = t_.characteristics[j * t_.factors + k];
      FOR_EACH_VECTOR(u) sum.at[u] += trait * tastes_[k].at[u];
    }
    return sum;
  }

  INLINE Cell WithPrice(V utility, T price, int64_t column, int u) const {
    if (kUniform) return {utility + slope_.at[u] * price, slope_.at[u], V{}};
    const V alpha = alpha_[t_.alpha.by_product ? column : 0].at[u];
    if (!t_.income.data) return {utility - alpha * price, -alpha, alpha * alpha};
    const V income = income_[t_.income.by_product ? column : 0].at[u];
    const auto beyond = price >= income * (1 - 2 * S::kEpsilon);
    const V spent = beyond ? V{} : -price / income, inverse = beyond ? V{} : 1 / (income - price);
    const V slope = -alpha * inverse, value = beyond ? All(-S::kInfinity) : alpha * S::Log1p(spent);
    return {utility + value, slope, slope * (slope + inverse)};
  }

  const Task<T> t_;
  Block *const odds_, *const slopes_, *const convexities_, *const tastes_;
  Firm* const firms_;
  V* const sums_;
  T *const scales_, *const log_scales_;  // `scales_` has a pair a product: of its odds, and of v.
  int64_t draws_[kDraws];
  Block outside_, weights_, slope_;
  Tile utility_, alpha_, income_;
};

template <typename T>
void Run(const Task<T>& task, void* scratch) {
  if (task.income.data || task.alpha.by_product) return Pass<T, false, 2>(task, scratch).Run();
  // Wide blocks are fastest, unless they leave many lanes of the last one spare.
  const int64_t vectors = (task.last_draw - task.first_draw - 1) / Simd<T>::kLanes + 1;
  if (vectors == 1) return Pass<T, true, 1>(task, scratch).Run();
  if ((vectors + 2) / 3 * 31 < (vectors + 3) / 4 * 40) return Pass<T, true, 3>(task, scratch).Run();
  Pass<T, true, kWidestBlock>(task, scratch).Run();
}

}  // namespace

extern const Kernel KERNEL = {INSTRUCTIONS, Run<float>, Run<double>, Extend, Imply};

}  // namespace jaxbertrand
