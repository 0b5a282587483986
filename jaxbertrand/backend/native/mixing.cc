// Anderson mixing, as `Anderson.mix` in numerics/anderson.py. XLA makes 18 loops of it.
#include "kernel.h"
#include "simd.h"

namespace jaxbertrand {
namespace {

template <typename T>
void MixIn(const Mixing<T>& m) {
  using S = Simd<T>;
  using V = typename S::V;
  const int64_t n = m.length, known = m.count < m.memory ? m.count : m.memory;
  // The upper triangle of the normal equations, with their right side in the column `known`.
  V sums[kMostMemory][kMostMemory + 1];
  for (int k = 0; k < known; ++k) {
    for (int l = k; l <= known; ++l) sums[k][l] = V{};
  }
  for (int64_t j = 0; j < n; j += S::kLanes) {
    const auto load = [&](const T* row) {
      if (j + S::kLanes <= n) return S::Load(row + j);
      V rest{};
      for (int64_t i = j; i < n; ++i) rest[i - j] = row[i];
      return rest;
    };
    const V weights = load(m.weights), step = load(m.step);
    V rows[kMostMemory + 1];
    for (int k = 0; k < known; ++k) rows[k] = weights * (step - load(m.steps + k * n));
    rows[known] = weights * step;
    for (int k = 0; k < known; ++k) {
      for (int l = k; l <= known; ++l) sums[k][l] += rows[k] * rows[l];
    }
  }
  T system[kMostMemory][kMostMemory + 1], negligible[kMostMemory];
  for (int k = 0; k < known; ++k) {
    for (int l = k; l <= known; ++l) system[k][l] = S::Total(sums[k][l]);
    negligible[k] = 1000 * S::kEpsilon * system[k][k];
  }
  for (int k = 0; k < known; ++k) {
    const T inverse = system[k][k] > negligible[k] ? 1 / system[k][k] : 0;
    for (int later = k + 1; later < known; ++later) {
      const T factor = system[k][later] * inverse;
      for (int l = later; l <= known; ++l) system[later][l] -= factor * system[k][l];
    }
    for (int l = k + 1; l <= known; ++l) system[k][l] *= inverse;
  }
  for (int64_t j = 0; j < n; ++j) m.move[j] = m.step[j];
  for (int k = known - 1; k >= 0; --k) {
    T blend = system[k][known];
    for (int l = k + 1; l < known; ++l) blend -= system[k][l] * system[l][known];
    system[k][known] = blend;
    T* __restrict const move = m.move;
    for (int64_t j = 0; j < n; ++j)
      move[j] -= blend * (m.point[j] + m.step[j] - m.targets[k * n + j]);
  }
}

}  // namespace

void Mix(const Mixing<float>& mixing) { MixIn(mixing); }
void Mix(const Mixing<double>& mixing) { MixIn(mixing); }

}  // namespace jaxbertrand
