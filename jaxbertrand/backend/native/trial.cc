// What one market's data imply at trial parameters, as in estimation/implied.py.
//
// Let L be the choice probabilities and w the weights of the draws. The Jacobian of the shares in
// mean utility is diag(L w) − L diag(w) Lᵀ. The markups' matrix has the same form within each firm,
// with w times the price coefficient. Conjugate gradients solve both, so nothing is J × J.
#include "trial.h"

#include "kernel.h"
#include "simd.h"

namespace jaxbertrand {
namespace {

constexpr int kMostSteps = 1000, kMostDirections = 400;
constexpr double kSlopeTolerance = 1e-11;

// A block is kBlock vectors of draws. Products are in order of their firms.
template <int kBlock>
class Market : Simd<double> {
  static constexpr int kDraws = kBlock * kLanes;
  struct Block {
    V at[kBlock];
  };
  // diag(diagonal) − coupling L diag(weights) Lᵀ, within groups of products that stop at `ends`.
  struct Matrix {
    const Block* weights;
    const int64_t* ends;
    const V* diagonal;
    double coupling;
  };

 public:
  Market(const Trial& trial, int64_t market, int64_t draws, void* scratch)
      : t_(trial),
        market_(market),
        draws_(draws),
        count_(trial.counts[market]),
        blocks_((draws + kDraws - 1) / kDraws),
        length_((count_ + kLanes - 1) / kLanes),
        free_(static_cast<V*>(scratch)) {}

  void Run() {
    ReadProducts();
    ReadDraws();
    if (t_.parts) return SumParts();
    double* const quality = Results(t_.quality);
    double* const margins = t_.firms ? Results(t_.margins) : nullptr;
    const Matrix response = {weights_, &count_, predicted_, 1};
    if (t_.push) {
      Choose();
      Read(t_.push + market_ * t_.products, 1, right_);
      if (Solve(response, moved_, kSlopeTolerance)) Write(moved_, quality);
      return;
    }
    const int32_t steps = Invert(t_.steps ? t_.steps[market_] : kMostSteps);
    if (t_.steps) t_.steps[market_] = steps;
    if (steps >= 0 || t_.steps) Write(delta_, quality);
    if (steps < 0) return;
    const Matrix markups = {price_weights_, firm_ends_, lambda_, 1};
    const bool priced = margins && FindMargins(markups);
    if (priced) Write(margins_, margins);
    for (int64_t p = 0; p < t_.parameters; ++p) {
      // Shares are held at the data, so the change in δ undoes that in the parameter.
      Direct(p);
      PushShares();
      if (!Solve(response, moved_, kSlopeTolerance)) continue;
      Write(moved_, quality + 1 + p);
      if (!priced) continue;
      PushMargins();
      if (Solve(markups, moved_, kSlopeTolerance)) Write(moved_, margins + 1 + p);
    }
  }

 private:
  void ReadProducts() {
    const int64_t first = market_ * t_.products;
    int64_t groups = 0, placed = 0;
    const int32_t* const firms = t_.firms ? t_.firms + first : nullptr;
    for (int64_t j = 0; j < count_; ++j) firm_ends_[j] = 0;
    for (int64_t j = 0; j < count_; ++j) ++firm_ends_[firms ? firms[j] : 0];
    for (int64_t f = 0; f < count_; ++f) placed += firm_ends_[f], firm_ends_[f] = placed;
    for (int64_t j = count_ - 1; j >= 0; --j) order_[--firm_ends_[firms ? firms[j] : 0]] = j;
    for (int64_t j = 1; j <= count_; ++j) {
      const bool ends = j == count_ || (firms && firms[order_[j]] != firms[order_[j - 1]]);
      if (ends) firm_ends_[groups++] = j;
    }
    Read(t_.shares + first, 1, shares_);
    Read(t_.start + first, 1, delta_);
    for (int64_t k = 0; k < t_.terms; ++k) {
      Read(t_.columns + first * t_.terms + k, t_.terms, columns_ + k * length_);
    }
  }

  void ReadDraws() {
    const int64_t first = market_ * t_.draws;
    for (int64_t b = 0; b < blocks_; ++b) {
      ReadBlock(t_.weights + first, 1, b, weights_[b]);
      for (int64_t i = draws_ - b * kDraws; i < kDraws; ++i) Lanes(weights_[b].at)[i] = 0;
      outside_[b] = Block{};
      if (t_.outside) ReadBlock(t_.outside + first, 1, b, outside_[b]);
      Block* const traits = traits_ + b * t_.traits;
      for (int64_t k = 0; k < t_.traits; ++k) {
        ReadBlock(t_.draw_traits + first * t_.traits + k, t_.traits, b, traits[k]);
      }
      Block* const tastes = tastes_ + b * t_.terms;
      for (int64_t k = 0; k < t_.terms; ++k) tastes[k] = Block{};
      for (int64_t p = 0; p < t_.parameters; ++p) {
        if (t_.term_of[p] < 0) continue;
        FOR_EACH_VECTOR(u) tastes[t_.term_of[p]].at[u] += t_.x[p] * traits[t_.trait_of[p]].at[u];
      }
      for (int64_t k = 0; k < t_.terms; ++k) {
        ApplyLink(t_.links[k], Lanes(tastes[k].at), Lanes(link_slopes_[b * t_.terms + k].at));
      }
      for (int64_t j = 0; j < count_; ++j) {
        Block utility{};
        if (t_.log_available) {
          ReadBlock(t_.log_available + first * t_.products + order_[j], t_.products, b, utility);
        }
        for (int64_t k = 0; k < t_.terms; ++k) {
          FOR_EACH_VECTOR(u) utility.at[u] += Lanes(columns_ + k * length_)[j] * tastes[k].at[u];
        }
        utility_[b * count_ + j] = utility;
      }
    }
  }

  static void ApplyLink(Link link, double* tastes, double* slopes) {
    for (int i = 0; i < kDraws; ++i) {
      slopes[i] = 1;
      if (link == Link::kLog) slopes[i] = tastes[i] = __builtin_exp(tastes[i]);
      if (link != Link::kLogit) continue;
      const double rest = 1 / (1 + __builtin_exp(tastes[i]));
      tastes[i] = 1 / (1 + __builtin_exp(-tastes[i])), slopes[i] = tastes[i] * rest;
    }
  }

  // Newton's method on log shares. With less coupling its step turns into the contraction's, and
  // it is at most `reach` long. Where nearly all draws are sure of their choice the error is flat,
  // so a step is kept unless it does harm, and the reach shrinks when one goes too far.
  int32_t Invert(int32_t most_steps) {
    double reach = 1, least = kInfinity, length = 0;
    bool plain = true;
    for (int32_t step = 0;; ++step) {
      const double size = Choose(), error = Shortfall();
      const double tolerance = Least(Most(1e-14, 4 * kEpsilon * size), 1.5e-8);
      const bool halved = error < least / 2;
      if (error <= tolerance || (error <= Least(10 * tolerance, 2e-8) && !halved)) return step;
      if (step >= most_steps) return ~step;
      // The shares are the gradient of a convex function, so this says whether that fell.
      for (int64_t i = 0; i < length_; ++i) right_[i] = shares_[i] - predicted_[i];
      const bool too_far = !plain && !halved && !(Dot(right_, moved_) >= 0);
      if (!plain && !(error <= Most(1.5 * least, too_far ? 0 : 1))) {
        for (int64_t i = 0; i < length_; ++i) delta_[i] -= moved_[i];
        reach = length / 12, plain = true;
        continue;
      }
      if (error != error) return ~step;
      for (int64_t i = 0; i < length_; ++i) right_[i] = predicted_[i] * shortfall_[i];
      reach = too_far ? length / 3 : Least(3 * reach, 1e6);
      least = too_far ? Least(least, error) : error;
      const double coupling = error < reach ? 1 - Most(error / reach, 1e-12) : 0;
      const double rtol = Least(Most(error / 16, tolerance / error / 16), 0.05);
      plain = coupling == 0 || !Solve({weights_, &count_, predicted_, coupling}, moved_, rtol);
      for (int64_t i = 0; i < length_; ++i) {
        if (plain) moved_[i] = shortfall_[i];
        delta_[i] += moved_[i];
      }
      length = Size(moved_);
    }
  }

  // Finds the probabilities and the shares at δ, and returns the size of the utilities.
  double Choose() {
    V largest{};
    for (int64_t b = 0; b < blocks_; ++b) {
      const Block* const utility = utility_ + b * count_;
      Block* const chosen = chosen_ + b * count_;
      Block best, total;
      FOR_EACH_VECTOR(u) best.at[u] = Max(All(kLowest), outside_[b].at[u]);
      for (int64_t j = 0; j < count_; ++j) {
        FOR_EACH_VECTOR(u) best.at[u] = Max(utility[j].at[u] + Lanes(delta_)[j], best.at[u]);
      }
      FOR_EACH_VECTOR(u) {
        total.at[u] = Exp(outside_[b].at[u] - best.at[u]);
        largest = Max(Max(best.at[u], -best.at[u]), largest);
      }
      for (int64_t j = 0; j < count_; ++j) {
        FOR_EACH_VECTOR(u) {
          total.at[u] += chosen[j].at[u] = Exp(utility[j].at[u] + Lanes(delta_)[j] - best.at[u]);
        }
      }
      FOR_EACH_VECTOR(u) total.at[u] = total.at[u] == 0 ? V{} : 1 / total.at[u];
      for (int64_t j = 0; j < count_; ++j) {
        FOR_EACH_VECTOR(u) sums_[j] += (chosen[j].at[u] *= total.at[u]) * weights_[b].at[u];
      }
    }
    Collect(predicted_);
    return Size(delta_) + Least(Largest(largest), 1e3);
  }

  // Observed less predicted log shares. One that has underflowed is raised by a bounded step.
  double Shortfall() {
    for (int64_t i = 0; i < length_; ++i) {
      const V floor = Max(shares_[i] * 0x1p-300, All(0x1p-1020));
      const V share = predicted_[i] < 0 ? All(__builtin_nan("")) : Max(floor, predicted_[i]);
      const V gap = Log(shares_[i] / share, (shares_[i] - share) / share);
      shortfall_[i] = shares_[i] == 0 ? V{} : gap;
    }
    return Size(shortfall_);
  }

  bool FindMargins(const Matrix& markups) {
    const double* const loading = t_.loading + market_ * t_.terms;
    for (int64_t b = 0; b < blocks_; ++b) {
      Block weights{};
      for (int64_t k = 0; k < t_.terms; ++k) {
        FOR_EACH_VECTOR(u) weights.at[u] -= loading[k] * tastes_[b * t_.terms + k].at[u];
      }
      FOR_EACH_VECTOR(u) weights.at[u] *= weights_[b].at[u];
      price_weights_[b] = weights;
      for (int64_t j = 0; j < count_; ++j) {
        FOR_EACH_VECTOR(u) sums_[j] += chosen_[b * count_ + j].at[u] * weights.at[u];
      }
    }
    Collect(lambda_);
    Read(t_.retained + market_ * t_.products, 1, right_);
    for (int64_t i = 0; i < length_; ++i) right_[i] *= predicted_[i];
    return Solve(markups, margins_, 2e-15);
  }

  // Parameter p moves a draw's utility of a product by `direction_` times `column_`.
  void Direct(int64_t p) {
    const int64_t k = t_.term_of[p];
    column_ = Lanes(k < 0 ? shares_ : columns_ + k * length_);
    loading_ = k < 0 || !t_.firms ? 0 : t_.loading[market_ * t_.terms + k];
    for (int64_t b = 0; b < blocks_; ++b) {
      direction_[b] = k < 0 ? Block{} : traits_[b * t_.traits + t_.trait_of[p]];
      if (k < 0) continue;
      FOR_EACH_VECTOR(u) direction_[b].at[u] *= link_slopes_[b * t_.terms + k].at[u];
    }
  }

  // The fall in each share at fixed δ.
  void PushShares() {
    for (int64_t b = 0; b < blocks_; ++b) {
      const Block* const chosen = chosen_ + b * count_;
      const Block mean = Mean(chosen, column_, 0, count_);
      for (int64_t j = 0; j < count_; ++j) {
        FOR_EACH_VECTOR(u) {
          const V weights = weights_[b].at[u] * direction_[b].at[u];
          sums_[j] += chosen[j].at[u] * weights * (mean.at[u] - column_[j]);
        }
      }
    }
    Collect(right_);
  }

  // The fall in the markups' matrix times the margins, as the parameter and δ move.
  void PushMargins() {
    const double *const moved = Lanes(moved_), *const margins = Lanes(margins_);
    for (int64_t b = 0; b < blocks_; ++b) {
      const Block* const chosen = chosen_ + b * count_;
      const Block direction = direction_[b], weights = price_weights_[b], mean = MeanGrowth(b);
      Block reweighted{};
      FOR_EACH_VECTOR(u) reweighted.at[u] = -loading_ * direction.at[u] * weights_[b].at[u];
      const auto growth = [&](int64_t j, int u) __attribute__((always_inline)) {
        return moved[j] + direction.at[u] * column_[j] - mean.at[u];
      };
      for (int64_t f = 0, first = 0; first < count_; first = firm_ends_[f++]) {
        const Block profit = Mean(chosen, margins, first, firm_ends_[f]);
        Block gain{};
        for (int64_t j = first; j < firm_ends_[f]; ++j) {
          FOR_EACH_VECTOR(u) gain.at[u] += chosen[j].at[u] * margins[j] * growth(j, u);
        }
        for (int64_t j = first; j < firm_ends_[f]; ++j) {
          FOR_EACH_VECTOR(u) {
            const V rise = reweighted.at[u] + weights.at[u] * growth(j, u);
            sums_[j] +=
                chosen[j].at[u] * (weights.at[u] * gain.at[u] - rise * (margins[j] - profit.at[u]));
          }
        }
      }
    }
    Collect(right_);
  }

  // A survey's parts and their slopes. The changes in L take the place of the utilities.
  void SumParts() {
    const int64_t width = 1 + t_.part_slopes, first = market_ * t_.parts;
    V* const factors = Take(t_.parts * length_);
    double* const sums = t_.sums + first * width;
    for (int64_t n = 0; n < t_.parts; ++n) {
      Read(t_.by_product + (first + n) * t_.products, 1, factors + n * length_);
      for (int64_t k = 0; k < width; ++k) sums[n * width + k] = 0;
    }
    const auto add = [&](const Block* cells, int64_t b, int64_t column) {
      for (int64_t n = 0; n < t_.parts; ++n) {
        Block by_draw, mean = Mean(cells, Lanes(factors + n * length_), 0, count_);
        ReadBlock(t_.by_draw + (first + n) * t_.draws, 1, b, by_draw);
        V sum{};
        FOR_EACH_VECTOR(u) sum += weights_[b].at[u] * by_draw.at[u] * mean.at[u];
        sums[n * width + column] += Total(sum);
      }
    };
    Choose();
    for (int64_t b = 0; b < blocks_; ++b) add(chosen_ + b * count_, b, 0);
    for (int64_t p = 0; p < t_.part_slopes; ++p) {
      Direct(p);
      Read(t_.quality + market_ * t_.products * width + 1 + p, width, moved_);
      for (int64_t b = 0; b < blocks_; ++b) {
        const Block* const chosen = chosen_ + b * count_;
        const Block mean = MeanGrowth(b), direction = direction_[b];
        for (int64_t j = 0; j < count_; ++j) {
          FOR_EACH_VECTOR(u) {
            const V growth = Lanes(moved_)[j] + direction.at[u] * column_[j] - mean.at[u];
            utility_[j].at[u] = chosen[j].at[u] * growth;
          }
        }
        add(utility_, b, 1 + p);
      }
    }
  }

  // For each draw, the mean change in utility as the parameter and δ move.
  INLINE Block MeanGrowth(int64_t b) const {
    const Block by_column = Mean(chosen_ + b * count_, column_, 0, count_);
    Block mean = Mean(chosen_ + b * count_, Lanes(moved_), 0, count_);
    FOR_EACH_VECTOR(u) mean.at[u] += direction_[b].at[u] * by_column.at[u];
    return mean;
  }

  // Conjugate gradients for `matrix · x = right_`. Each product's residual is judged in units of x.
  bool Solve(const Matrix& matrix, V* x, double rtol) {
    for (int64_t i = 0; i < length_; ++i) {
      scale_[i] = shares_[i] == 0 ? V{} : 1 / matrix.diagonal[i];
      x[i] = V{}, residual_[i] = right_[i], scaled_[i] = search_[i] = right_[i] * scale_[i];
    }
    const double size = Dot(scaled_, scaled_);
    double square = Dot(residual_, scaled_);
    if (size == 0) return true;
    for (int taken = 0; taken < kMostDirections; ++taken) {
      Multiply(matrix, search_);
      const double length = square / Dot(search_, image_), before = square;
      for (int64_t i = 0; i < length_; ++i) {
        x[i] += length * search_[i];
        scaled_[i] = (residual_[i] -= length * image_[i]) * scale_[i];
      }
      if (!(Dot(scaled_, scaled_) > rtol * rtol * size)) break;
      square = Dot(residual_, scaled_);
      const double kept = square / before;
      for (int64_t i = 0; i < length_; ++i) search_[i] = scaled_[i] + kept * search_[i];
    }
    if (matrix.coupling < 1) return Size(x) < kInfinity;  // Newton's step is judged by its result.
    Multiply(matrix, x);
    for (int64_t i = 0; i < length_; ++i) scaled_[i] = (right_[i] - image_[i]) * scale_[i];
    return Dot(scaled_, scaled_) <= kEpsilon * size;
  }

  void Multiply(const Matrix& matrix, V* v) {
    for (int64_t b = 0; b < blocks_; ++b) {
      const Block* const chosen = chosen_ + b * count_;
      for (int64_t g = 0, first = 0; first < count_; first = matrix.ends[g++]) {
        const int64_t end = matrix.ends[g];
        Block mean = Mean(chosen, Lanes(v), first, end);
        FOR_EACH_VECTOR(u) mean.at[u] *= matrix.weights[b].at[u];
        for (int64_t j = first; j < end; ++j) {
          V sum = sums_[j];
          FOR_EACH_VECTOR(u) sum += chosen[j].at[u] * mean.at[u];
          sums_[j] = sum;
        }
      }
    }
    Collect(image_);
    for (int64_t i = 0; i < length_; ++i) {
      image_[i] = matrix.diagonal[i] * v[i] - matrix.coupling * image_[i];
    }
  }

  // For each draw, Σ L[j] values[j] over some products.
  static INLINE Block Mean(const Block* chosen, const double* values, int64_t first, int64_t end) {
    Block sum{};
    for (int64_t j = first; j < end; ++j) {
      FOR_EACH_VECTOR(u) sum.at[u] += chosen[j].at[u] * values[j];
    }
    return sum;
  }

  // Adds up the lanes of each product's `sums_`, and clears those.
  void Collect(V* to) {
    for (int64_t i = 0; i < length_; ++i) {
      V rows[kLanes];
#pragma GCC unroll 8
      for (int j = 0; j < kLanes; ++j) rows[j] = sums_[i * kLanes + j], sums_[i * kLanes + j] = V{};
      to[i] = Sums(rows);
    }
  }

  double Dot(const V* a, const V* b) const {
    V sums{};
    for (int64_t i = 0; i < length_; ++i) sums += a[i] * b[i];
    return Total(sums);
  }

  // The largest absolute value, or NaN if there is one.
  double Size(const V* a) const {
    V largest{};
    for (int64_t i = 0; i < length_; ++i) largest = Max(Max(a[i], -a[i]), largest);
    const double square = Dot(a, a);
    return square == square ? Largest(largest) : square;
  }

  void Read(const double* values, int64_t stride, V* to) const {
    to[length_ - 1] = V{};
    for (int64_t j = 0; j < count_; ++j) Lanes(to)[j] = values[order_[j] * stride];
  }

  // The last draw fills any spare lanes.
  void ReadBlock(const double* values, int64_t stride, int64_t block, Block& to) const {
    if (stride == 1 && (block + 1) * kDraws <= draws_) {
      FOR_EACH_VECTOR(u) to.at[u] = Load(values + block * kDraws + u * kLanes);
      return;
    }
    for (int64_t i = 0, s = block * kDraws; i < kDraws; ++i, ++s) {
      Lanes(to.at)[i] = values[(s < draws_ ? s : draws_ - 1) * stride];
    }
  }

  // This market's part of `all`, which is NaN until it is written. Padding is 0.
  double* Results(double* all) const {
    const int64_t width = 1 + t_.parameters;
    double* const part = all + market_ * t_.products * width;
    for (int64_t k = 0; k < count_ * width; ++k) part[k] = __builtin_nan("");
    for (int64_t k = count_ * width; k < t_.products * width; ++k) part[k] = 0;
    return part;
  }

  void Write(V* values, double* to) const {
    for (int64_t j = 0; j < count_; ++j) to[order_[j] * (1 + t_.parameters)] = Lanes(values)[j];
  }

  static INLINE double* Lanes(V* vectors) { return reinterpret_cast<double*>(vectors); }
  static INLINE double Most(double a, double b) { return a > b ? a : b; }
  static INLINE double Least(double a, double b) { return a < b ? a : b; }

  V* Take(int64_t vectors) { return (free_ += vectors) - vectors; }
  V* ByProduct() { return Take(length_); }
  Block* ByDraw(int64_t rows) { return reinterpret_cast<Block*>(Take(rows * blocks_ * kBlock)); }
  int64_t* Positions() { return reinterpret_cast<int64_t*>(ByProduct()); }
  V* Zeros(int64_t vectors) {
    for (int64_t i = 0; i < vectors; ++i) free_[i] = V{};
    return Take(vectors);
  }

  const Trial t_;
  const int64_t market_, draws_, count_, blocks_, length_;
  V* free_;
  int64_t *const order_ = Positions(), *const firm_ends_ = Positions();
  Block *const utility_ = ByDraw(count_), *const chosen_ = ByDraw(count_);
  Block *const tastes_ = ByDraw(t_.terms), *const link_slopes_ = ByDraw(t_.terms);
  Block *const traits_ = ByDraw(t_.traits), *const direction_ = ByDraw(1);
  Block *const weights_ = ByDraw(1), *const price_weights_ = ByDraw(1), *const outside_ = ByDraw(1);
  V *const columns_ = Take(t_.terms * length_), *const sums_ = Zeros(length_ * kLanes);
  V *const shares_ = ByProduct(), *const predicted_ = ByProduct(), *const shortfall_ = ByProduct();
  V *const delta_ = ByProduct(), *const margins_ = ByProduct(), *const lambda_ = ByProduct();
  V *const right_ = ByProduct(), *const moved_ = ByProduct(), *const residual_ = ByProduct();
  V *const scale_ = ByProduct(), *const scaled_ = ByProduct(), *const search_ = ByProduct();
  V* const image_ = ByProduct();
  const double* column_ = nullptr;
  double loading_ = 0;
};

}  // namespace

void Imply(const Trial& trial, int64_t market, void* scratch) {
  int64_t draws = trial.draws;
  while (draws > 1 && trial.weights[market * trial.draws + draws - 1] == 0) --draws;
  const int64_t vectors = (draws - 1) / Simd<double>::kLanes + 1;
  if (vectors <= 2) return Market<1>(trial, market, draws, scratch).Run();
  const bool by_threes = (vectors + 2) / 3 * 31 < (vectors + 3) / 4 * 40;
  if (by_threes) return Market<3>(trial, market, draws, scratch).Run();
  Market<4>(trial, market, draws, scratch).Run();
}

}  // namespace jaxbertrand
