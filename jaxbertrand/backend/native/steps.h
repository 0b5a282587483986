// The default solver's steps. solvers/accelerated.py, plans.py and step_control.py define them.
#pragma once

#include <numeric>

#include "bertrand.h"

namespace jaxbertrand {

enum class Together { kProduct, kFirm, kMarket };  // As `Group` in step_control.py.

struct Plan {
  double damping = 0.1;
  Together group = Together::kFirm;
  bool plain = false, local = false;
};

constexpr Plan kDamped = {3, Together::kProduct};
constexpr Plan kFromStart[] = {{}, kDamped, {1, Together::kMarket}, {0.1, Together::kFirm, true}};
constexpr Plan kRestarts[] = {{1, Together::kFirm, false, true}, kDamped};

// The earlier steps of `Anderson`, in memory that belongs to someone else.
template <typename T>
struct Mixer {
  const Kernel& kernel;
  int64_t memory;
  T *targets, *steps;
  int32_t& count;
};

// A scaled step, the longest that any may be, the mixed step, and whether to trust that. Making it
// puts the step in the mixer's memory.
template <typename T>
struct Proposal {
  Proposal(const Point<T>& point, Mixer<T>& mixer, T damping)
      : step(point.size()), limit(point.size()), mixed(point.size()) {
    const int64_t n = point.size();
    std::vector<T> prices(n), weights(n);
    for (int64_t j = 0; j < n; ++j) {
      const Condition<T>& c = point[j];
      limit[j] = Maximum(std::abs(c.residual), c.markup_units / 2);
      step[j] = Limited(-c.residual / Maximum(c.diagonal, damping), limit[j]);
      prices[j] = c.price;
      weights[j] = 1 / c.markup_units;
    }
    const Mixing<T> mixing = {n,           mixer.memory,  mixer.count, mixer.targets,
                              mixer.steps, prices.data(), step.data(), weights.data(),
                              mixed.data()};
    if constexpr (sizeof(T) == 4) mixer.kernel.mix32(mixing);
    if constexpr (sizeof(T) == 8) mixer.kernel.mix64(mixing);
    T ascent = 0;
    for (int64_t j = 0; j < n; ++j) {
      const bool short_enough = std::abs(mixed[j]) <= limit[j];
      ascent += short_enough ? (mixed[j] * weights[j]) * (step[j] * weights[j]) : -kInfinity<T>;
    }
    trusted = ascent > 0;

    for (T* const rows : {mixer.targets, mixer.steps}) {
      std::copy_backward(rows, rows + (mixer.memory - 1) * n, rows + mixer.memory * n);
    }
    for (int64_t j = 0; j < n; ++j) mixer.targets[j] = prices[j] + step[j];
    std::copy_n(step.data(), n, mixer.steps);
    mixer.count = trusted ? mixer.count + 1 : 1;
  }

  std::vector<T> step, limit, mixed;
  bool trusted;
};

template <typename T>
T Moved(const Bertrand<T>& game, int64_t j, const Condition<T>& c, T move) {
  return game.Moved(j, c.price, c.pinned ? -c.residual : move);
}

// A step of the first attempt.
template <typename T>
void QuickStep(const Bertrand<T>& game, const Point<T>& point, Mixer<T>& mixer, T* prices) {
  const Proposal<T> proposal(point, mixer, Plan().damping);
  for (int64_t j = 0; j < game.Size(); ++j) {
    const bool mixes = proposal.trusted && point[j].diagonal > 0;
    prices[j] = Moved(game, j, point[j], mixes ? proposal.mixed[j] : proposal.step[j]);
  }
}

// The steps of a later attempt.
template <typename T>
class ControlledSteps {
 public:
  ControlledSteps(const Bertrand<T>& game, const Plan& plan)
      : game_(game), plan_(plan), controls_(game.Size()) {}

  void Step(const Point<T>& point, Mixer<T>& mixer, T* prices) {
    const Proposal<T> proposal(point, mixer, plan_.damping);
    Update(point, CommonPart(point, proposal.step));
    bool far = false;
    for (int64_t j = 0; j < game_.Size(); ++j) {
      far |= std::abs(proposal.step[j]) >= point[j].own_markup / 100 && point[j].IsFree();
    }
    for (int64_t j = 0; j < game_.Size(); ++j) {
      const Condition<T>& c = point[j];
      Control& control = controls_[j];
      const T step = proposal.step[j], mixed = proposal.mixed[j];
      const bool undoes = control.IsExpanding() && std::abs(mixed) <= std::abs(step);
      const bool helps = proposal.trusted && !undoes && !control.IsBisecting(c);
      const bool mixes = helps && (c.diagonal > 0 || plan_.local);
      T move = mixes ? mixed : control.Expanded(step, proposal.limit[j]);
      move = Limited(move, helps && !far ? kInfinity<T> : control.radius * c.markup_units);
      if (plan_.local && game_.Market().income.data) {
        move = Minimum(move, (game_.NextReservationPrice(j, c.price) - c.price) / 2);
      }
      prices[j] = Moved(game_, j, c, plan_.plain ? -c.residual : move);
      control.move = prices[j] - c.price;
    }
  }

 private:
  static constexpr int32_t kPatience = 4;

  struct Control {  // `StepControl`, and the last move.
    T common = 0, radius = kInfinity<T>, move = 0;
    int32_t slow_steps = 0;

    bool IsExpanding() const { return slow_steps > kPatience; }
    bool IsBisecting(const Condition<T>& c) const {
      return IsExpanding() && radius * c.markup_units > c.own_markup && radius < kInfinity<T>;
    }
    T Expanded(T step, T limit) const {
      const T extra = std::exp2(T(std::clamp(slow_steps - kPatience, 0, 30))) - 1;
      limit = Maximum(limit, (slow_steps - 2 * kPatience) * std::abs(common));
      return step + Limited(extra * common, limit);
    }
  };

  std::vector<T> CommonPart(const Point<T>& point, std::vector<T> step) const {
    if (plan_.group == Together::kProduct) return step;
    std::vector<T> totals(step.size()), masses(step.size());
    for (size_t j = 0; j < step.size(); ++j) {
      masses[j] = point[j].pinned ? 0 : point[j].share;
      totals[j] = masses[j] * step[j] / point[j].markup_units;
    }
    for (std::vector<T>* const terms : {&totals, &masses}) {
      if (plan_.group == Together::kFirm) {
        *terms = game_.PlayerSums(*terms);
      } else {
        terms->assign(step.size(), std::accumulate(terms->begin(), terms->end(), T(0)));
      }
    }
    for (size_t j = 0; j < step.size(); ++j) {
      if (masses[j] > 0) step[j] = point[j].markup_units * (totals[j] / masses[j]);
    }
    return step;
  }

  // As `StepControl.after`.
  void Update(const Point<T>& point, const std::vector<T>& common) {
    const auto length = [&](size_t j) {
      return std::abs(controls_[j].move / point[j].markup_units);
    };
    T longest = 0;
    for (size_t j = 0; j < point.size(); ++j) longest = Maximum(longest, length(j));
    for (size_t j = 0; j < point.size(); ++j) {
      Control& control = controls_[j];
      const T sign = (control.common > 0) - (control.common < 0);
      const T onward = common[j] * sign, before = std::abs(control.common);
      const bool followed = control.move * sign > 0 && length(j) > T(0.3) * longest;
      const bool overshot = followed && onward < (control.IsExpanding() ? 0 : -before / 2);
      control.radius = overshot ? Minimum(length(j) / 2, control.radius) : T(1.2) * control.radius;
      int32_t kept = control.IsExpanding() && onward < 0 ? control.slow_steps - 1 : 0;
      if (control.IsBisecting(point[j])) kept = control.slow_steps;
      control.slow_steps = onward > T(0.8) * before ? control.slow_steps + 1 : kept;
      if (plan_.local) control.slow_steps = 0;
      control.common = common[j];
    }
  }

  const Bertrand<T>& game_;
  const Plan plan_;
  std::vector<Control> controls_;
};

// The prices from which a restart begins, as `AcceleratedZeta.retry` and `restart_markups`.
template <typename T>
std::vector<T> RestartPrices(const Bertrand<T>& game, int32_t restart) {
  constexpr T kGoldenRatio = 1.618033988749895;
  std::vector<T> prices(game.Size());
  game.Start(nullptr, prices.data());
  const Point<T> point = game.At(prices.data());
  const T turn = std::fmod(restart * kGoldenRatio, T(1));
  for (int64_t j = 0; j < game.Size(); ++j) {
    const T place = std::fmod(j * kGoldenRatio + 7 * turn, T(1));
    const bool is_even = restart < int32_t(std::size(kRestarts));
    const T markups = (std::pow(T(100), turn) - 1) * (is_even ? 1 : std::pow(T(10), 2 * place - 1));
    prices[j] = game.Project(j, prices[j] + markups * point[j].markup_units);
  }
  return prices;
}

}  // namespace jaxbertrand
