// When an attempt is over. solvers/stopping.py and solvers/diagnosis.py are the definition.
#pragma once

#include <utility>

#include "bertrand.h"

namespace jaxbertrand {

// As `Code` in solvers/status.py.
enum Status : int32_t { kRunning = -1, kConverged, kMaxSteps, kStalled, kRunaway, kNonfinite };

template <typename T>
struct Limits {
  T rtol;
  int32_t max_steps;

  static T Slack(T rtol) {
    const T usual = sizeof(T) > 4 ? T(1e-10) : T(1e-5);
    return Minimum<T>(100 * Maximum(rtol, usual), 0.1);
  }

  bool IsStationary(const Condition<T>& c) const {
    const T residual = std::abs(c.residual), error = residual + kEpsilon<T> * c.units;
    const bool flat = error <= Slack(rtol) * c.own_markup;
    const bool determined = error <= Slack(rtol) * c.units * std::abs(c.diagonal);
    return residual <= rtol * c.units && (!c.IsFree() || (flat && determined));
  }
};

template <typename T>
T LargestResidual(const Point<T>& point) {
  T largest = -kInfinity<T>;
  for (const Condition<T>& c : point) largest = Maximum(largest, c.RelativeResidual());
  return largest;
}

// `QuickJudge`, and `RoughJudge` while `last` is positive.
template <typename T>
struct QuickJudge {
  Limits<T> limits;
  T& last;

  Accuracy Needs() const { return last > 0 ? Accuracy::kRough : Accuracy::kFull; }

  // It sets `again` if the same prices must be evaluated in full.
  Status Rule(const Point<T>& point, int32_t steps, bool& again) {
    constexpr int32_t kGraceSteps = 12;
    constexpr T kResolved = 3e-7, kExpected = 1e-5;
    T worst = -1;
    for (const Condition<T>& c : point) {
      if (!limits.IsStationary(c)) worst = Maximum(worst, c.RelativeResidual());
      if (!std::isfinite(c.residual + c.own_markup)) worst = kInfinity<T>;
    }
    const T late = steps - kGraceSteps;
    const bool behind = late > 0 && Maximum(worst, kEpsilon<T>) > std::exp2(-late / 2);
    Status status = kRunning;
    if (steps >= limits.max_steps) status = kMaxSteps;
    if (behind || !(worst <= std::numeric_limits<float>::max())) status = kStalled;
    if (worst < 0) status = kConverged;

    const bool resolved = last > 0 && status == kRunning && worst > kResolved;
    again = last > 0 && !resolved;
    last = resolved && worst * worst > kExpected * last ? worst : 0;
    return again ? kRunning : status;
  }
};

template <typename T>
class ThoroughJudge {
 public:
  ThoroughJudge(const Limits<T>& limits, const std::vector<T>& start, bool impatient)
      : limits_(limits), impatient_(impatient) {
    for (const T price : start) paths_.push_back({price, price, 0, price, price});
  }

  // It clears `keep` if the evaluation is of no use.
  Status Rule(const Point<T>& point, int32_t steps, bool& keep) {
    const bool is_first = age_ == 0, stalled = Update(point);
    bool broken = false, moving = false, gone = false, going = false;
    for (size_t j = 0; j < point.size(); ++j) {
      const Condition<T>& c = point[j];
      const bool unsettled = !limits_.IsStationary(c);
      const T growth = (c.pinned ? 0 : std::abs(c.price)) / reference_;
      const bool rising = c.ascent >= 0 && c.price >= T(0.99) * paths_[j].peak;
      broken |= !std::isfinite(c.residual + c.share);
      moving |= unsettled;
      gone |= IsOutOfRange(c, growth);
      going |= unsettled && rising && growth > 100;
    }
    keep = !broken || is_first;
    const bool gave_up = stalled || steps >= limits_.max_steps;
    if (broken) return kNonfinite;
    if (!moving) return kConverged;
    if (gone || (gave_up && going)) return kRunaway;
    if (stalled) return kStalled;
    return gave_up ? kMaxSteps : kRunning;
  }

 private:
  static constexpr int32_t kWindow = 50, kLongest = 450;
  struct Path {
    T origin, last, travelled, peak, peak_before;
  };

  // As `Progress.update`.
  bool Update(const Point<T>& point) {
    const bool closes = (age_ + 1) % kWindow == 0;
    T size = -kInfinity<T>, distance = size, length = size;
    bool climbing = false, unresolved = false;
    for (size_t j = 0; j < point.size(); ++j) {
      const Condition<T>& c = point[j];
      Path& path = paths_[j];
      path.peak = Maximum(path.peak, c.price);
      path.travelled += std::abs(c.price - path.last);
      path.last = c.price;
      size = Maximum(size, c.units + c.own_markup);
      distance = Maximum(distance, std::abs(c.price - path.origin) / c.units);
      length = Maximum(length, path.travelled / c.units);
      climbing |= path.peak - path.peak_before >= Maximum(c.units, path.peak) / 10;
      const T resolution = kEpsilon<T> * c.units / limits_.Slack(limits_.rtol);
      unresolved |= c.IsFree() && c.own_markup < resolution;
      if (closes) path = {c.price, c.price, 0, path.peak, path.peak};
    }
    const T residual = LargestResidual(point);
    best_ = Minimum(best_, residual);
    const bool cycling = distance <= T(0.1) * length && best_ >= T(0.9) * best_before_;
    const bool slow = (best_ >= T(0.5) * best_before_ && !climbing) || age_ >= kLongest;
    if (age_++ == 0) reference_ = size;
    if (closes) best_before_ = std::exchange(best_, kInfinity<T>);
    const bool stalled = closes && (cycling || (impatient_ && slow));
    return stalled || (impatient_ && residual <= limits_.rtol && unresolved);
  }

  static bool IsOutOfRange(const Condition<T>& c, T growth) {
    static const T far = std::pow(kEpsilon<T>, T(-0.6));
    static const T largest = std::sqrt(std::numeric_limits<T>::max() * kEpsilon<T>);
    const bool unnoticed = growth > far && c.price > far * c.own_markup && c.own_markup > 0;
    return unnoticed || (growth > 1 && c.own_markup > largest);
  }

  const Limits<T> limits_;
  const bool impatient_;
  std::vector<Path> paths_;
  int32_t age_ = 0;
  T reference_ = kInfinity<T>, best_ = kInfinity<T>, best_before_ = kInfinity<T>;
};

}  // namespace jaxbertrand
