// Bertrand's conditions at constant costs, as in games/bertrand.py, which is their definition.
#pragma once

#include <cmath>
#include <limits>
#include <vector>

#include "sums.h"

namespace jaxbertrand {

template <typename T>
constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
template <typename T>
constexpr T kInfinity = std::numeric_limits<T>::infinity();

// As in JAX, these pass on a NaN.
template <typename T>
T Maximum(T a, T b) {
  return a > b || a != a ? a : b;
}
template <typename T>
T Minimum(T a, T b) {
  return a < b || a != a ? a : b;
}
template <typename T>
T Limited(T x, T size) {
  return Minimum(Maximum(x, -size), size);
}

// One product's entries of `Conditions` in games/pricing.py.
template <typename T>
struct Condition {
  T price, share, ascent, residual, diagonal, own_markup, units, markup_units;
  bool pinned;

  bool IsFree() const { return !pinned && own_markup > 0; }
  T RelativeResidual() const { return std::abs(residual) / units; }
};

template <typename T>
using Point = std::vector<Condition<T>>;

// What a market has beside its `Task`. The last two are null if it has none.
template <typename T>
struct Accounts {
  const T *costs, *tax_rate, *unit_tax, *min_prices, *max_prices;
  const T *highest_reservation_prices, *small_firms;
  bool log_price, spending, needs_positive_prices;
};

// An evaluation has a row of prices, and then the rows of a task's result.
template <typename T>
class Bertrand {
 public:
  Bertrand(const Task<T>& market, const Accounts<T>& accounts, const Summer<T>& sum)
      : market_(market), accounts_(accounts), sum_(sum), n_(market.products) {}

  int64_t Size() const { return n_; }
  int64_t EvaluationSize() const { return (2 + market_.SumCount()) * n_; }
  const Task<T>& Market() const { return market_; }

  void Evaluate(const T* prices, Accuracy accuracy, T* evaluation) const {
    std::vector<T> seen(n_), inputs(2 * n_);
    const std::unique_ptr<bool[]> sold(new bool[n_]);
    for (int64_t j = 0; j < n_; ++j) {
      sold[j] = IsSold(j, prices[j]);
      seen[j] = sold[j] ? prices[j] : market_.available[j] ? Edge(j) : std::min<T>(1, Edge(j) / 2);
      const bool is_small = accounts_.small_firms && accounts_.small_firms[j] > 0;
      const T margin = is_small ? 0 : Margin(j, prices[j]);
      inputs[j] = accounts_.log_price ? std::log(seen[j]) : seen[j];
      inputs[n_ + j] = accounts_.spending ? margin / seen[j] : margin;
    }
    std::copy_n(prices, n_, evaluation);
    Task<T> task = market_;
    task.accuracy = accuracy;
    task.prices = &inputs[0];
    task.margins = &inputs[n_];
    task.sold = sold.get();
    task.result = evaluation + n_;
    sum_(task);
    for (int64_t j = 0; j < n_ && (accounts_.log_price || accounts_.spending); ++j) {
      Convert(seen[j], evaluation + j);
    }
  }

  Point<T> Conditions(const T* evaluation) const {
    Point<T> point(n_);
    for (int64_t j = 0; j < n_; ++j) point[j] = ConditionOf(j, evaluation + j);
    return point;
  }

  Point<T> At(const T* prices) const {
    std::vector<T> evaluation(EvaluationSize());
    Evaluate(prices, Accuracy::kFull, evaluation.data());
    return Conditions(evaluation.data());
  }

  T BreakEven(int64_t j) const { return PriceFor(j, accounts_.costs[j]); }

  T Project(int64_t j, T price) const {
    return price <= Floor(j) ? Floor(j) : price >= Cap(j) ? Cap(j) : price;
  }

  // The price after a move, within its bounds and the utility's domain.
  T Moved(int64_t j, T price, T move) const {
    if (accounts_.needs_positive_prices) move = Maximum(move, T(-0.9) * price);
    return Project(j, price + move);
  }

  // As `starting_prices` in market/accounts.py. Without `given` ones they are at cost.
  void Start(const T* given, T* prices) const {
    T typical = 0;
    for (int64_t j = 0; j < n_; ++j) {
      if (market_.available[j]) typical = Maximum(typical, std::abs(BreakEven(j)));
    }
    for (int64_t j = 0; j < n_; ++j) {
      T price = given ? given[j] : BreakEven(j);
      if (accounts_.needs_positive_prices && price <= 0) price = typical > 0 ? typical : 1;
      prices[j] = market_.available[j] ? Project(j, price) : 0;
    }
  }

  // The lowest reservation price above `price`. One that is all but reached counts as passed.
  T NextReservationPrice(int64_t j, T price) const {
    const Matrix<T>& income = market_.income;
    const T passed = price * (1 + std::sqrt(kEpsilon<T>));
    T lowest = kInfinity<T>;
    for (int64_t s = 0; s < market_.last_draw && income.data; ++s) {
      const T own = income.data[s * income.row_stride + (income.by_column ? j : 0)];
      if (own > passed && market_.weights[s] != 0) lowest = std::min(lowest, own);
    }
    return lowest;
  }

  // For each product, the sum of `values` with the profit weights of its firm.
  std::vector<T> PlayerSums(const std::vector<T>& values) const {
    std::vector<T> by_firm(market_.firm_count), sums(n_);
    T all = 0;
    for (int64_t j = 0; j < n_; ++j) {
      by_firm[market_.firms[j]] += values[j];
      all += values[j];
    }
    std::vector<T> pooled(by_firm.size());
    for (size_t f = 0; f < by_firm.size(); ++f) {
      if (!market_.between.data) pooled[f] = by_firm[f] + market_.rivals * (all - by_firm[f]);
      for (size_t other = 0; other < by_firm.size() && market_.between.data; ++other) {
        pooled[f] += market_.between.data[f * market_.between.row_stride + other] * by_firm[other];
      }
    }
    for (int64_t j = 0; j < n_; ++j) sums[j] = pooled[market_.firms[j]];
    return sums;
  }

 private:
  enum Row { kPrice, kLogScale, kShare, kResponse, kRecaptured, kConvexity, kConvexRecaptured };

  T Retained(int64_t j) const { return 1 / (1 + accounts_.tax_rate[j]); }
  T Floor(int64_t j) const { return market_.available[j] ? accounts_.min_prices[j] : 0; }
  T Cap(int64_t j) const { return market_.available[j] ? accounts_.max_prices[j] : 0; }

  T PriceFor(int64_t j, T receipt) const {
    return (receipt + accounts_.unit_tax[j]) * (1 + accounts_.tax_rate[j]);
  }

  T Margin(int64_t j, T price) const {
    if (!market_.available[j]) return 0;
    return price * Retained(j) - accounts_.unit_tax[j] - accounts_.costs[j];
  }

  // As `choice_set` in demand/choice.py, which looks at a product that is priced out from here.
  T Edge(int64_t j) const {
    const T* const highest = accounts_.highest_reservation_prices;
    return highest ? highest[j] * (1 - 4 * kEpsilon<T>) : kInfinity<T>;
  }

  bool IsSold(int64_t j, T price) const {
    return market_.available[j] && !(price >= Edge(j) && Edge(j) < kInfinity<T>);
  }

  // From the kernel's sums for one product to slopes in price, and to quantities.
  void Convert(T price, T* column) const {
    T &share = column[kShare * n_], &response = column[kResponse * n_];
    T &recaptured = column[kRecaptured * n_], &convexity = column[kConvexity * n_];
    T& convex_recaptured = column[kConvexRecaptured * n_];
    if (accounts_.log_price) {
      convexity = (convexity - response) / price / price;
      convex_recaptured = (convex_recaptured - recaptured) / price / price;
      response /= price;
      recaptured /= price;
    }
    if (accounts_.spending) {
      share /= price;
      response = (response - share) / price;
      convexity = (convexity - 2 * response) / price;
    }
  }

  Condition<T> ConditionOf(int64_t j, const T* column) const {
    const auto row = [&](Row k) { return column[k * n_]; };
    const T price = row(kPrice), share = row(kShare), response = row(kResponse);
    const bool sold = IsSold(j, price), chosen = sold && share != 0;
    const T over_response = share == 0 ? 1 : response;
    const T kept = sold ? Retained(j) * share : 0;
    const T zeta = market_.available[j] ? (row(kRecaptured) - kept) / over_response : 0;
    const T target = PriceFor(j, accounts_.costs[j] + zeta);
    const T uphill = response > 0 ? 2 * price - target : target;
    const T slope = (row(kConvexRecaptured) - zeta * row(kConvexity)) / over_response;
    const T margin = std::abs(Margin(j, price));

    Condition<T> c;
    c.price = price;
    c.share = !sold ? 0 : row(kLogScale) == 0 ? share : std::exp(row(kLogScale)) * share;
    c.ascent = uphill - price;
    c.residual = price - Project(j, uphill);
    c.pinned = uphill <= Floor(j) || uphill >= Cap(j);
    c.diagonal = chosen && !c.pinned ? 2 - slope * (1 + accounts_.tax_rate[j]) : 1;
    c.own_markup = chosen && response != 0 ? std::abs(share / response) : 0;
    const T size = Maximum(std::abs(price), margin), markup = Maximum(margin, c.own_markup);
    c.units = size > 0 ? size : c.own_markup > 0 ? c.own_markup : 1;
    c.markup_units = markup > 0 ? markup : c.units;
    return c;
  }

  const Task<T> market_;
  const Accounts<T> accounts_;
  const Summer<T>& sum_;
  const int64_t n_;
};

}  // namespace jaxbertrand
