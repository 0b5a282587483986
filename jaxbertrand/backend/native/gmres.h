// Restarted GMRES, as `solve_checked` in numerics/linear.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "simd.h"

namespace jaxbertrand {
namespace {

constexpr int64_t kRestart = 40, kCycles = 10;

template <typename T>
T Dot(const T* a, const T* b, int64_t n) {
  using S = Simd<T>;
  typename S::V even{}, odd{};
  int64_t j = 0;
  for (; j + 2 * S::kLanes <= n; j += 2 * S::kLanes) {
    even += S::Load(a + j) * S::Load(b + j);
    odd += S::Load(a + j + S::kLanes) * S::Load(b + j + S::kLanes);
  }
  T sum = S::Total(even + odd);
  for (; j < n; ++j) sum += a[j] * b[j];
  return sum;
}

template <typename T>
void AddMultiple(T factor, const T* __restrict from, T* __restrict to, int64_t n) {
  for (int64_t j = 0; j < n; ++j) to[j] += factor * from[j];
}

// Solves `product(x) = rhs`, where `product(v, image)` writes its result. It says whether the true
// residual is under ε^½ of `rhs`.
template <typename T, typename Product>
bool SolveChecked(Product product, std::vector<T> rhs, T* x) {
  constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
  const int64_t n = rhs.size(), rows = std::min(kRestart, n);
  std::fill_n(x, n, 0);
  T size = 0;
  for (const T entry : rhs) {
    if (!std::isfinite(entry)) return false;
    size = std::max(size, std::abs(entry));
  }
  if (size == 0) return true;
  for (T& entry : rhs) entry /= size;

  const T start = Dot(rhs.data(), rhs.data(), n), goal = std::pow(kEpsilon, T(1.3)) * start;
  std::vector<T> residual = rhs, following = rhs, directions, images;
  T square = start;
  for (int64_t taken = 0; square > goal && taken < kRestart * kCycles; ++taken) {
    const int64_t row = taken % rows;
    directions.resize(std::max<size_t>(directions.size(), (row + 1) * n));
    images.resize(directions.size());
    T *const direction = &directions[row * n], *const image = &images[row * n];
    std::copy_n(following.data(), n, direction);
    product(direction, image);
    for (int64_t k = 0; k < row; ++k) {
      const T overlap = Dot(&images[k * n], image, n);
      AddMultiple(-overlap, &images[k * n], image, n);
      AddMultiple(-overlap, &directions[k * n], direction, n);
    }
    const T length = std::sqrt(Dot(image, image, n)), inverse = length == 0 ? 0 : 1 / length;
    for (int64_t j = 0; j < n; ++j) {
      direction[j] *= inverse;
      image[j] *= inverse;
    }
    const T along = Dot(image, residual.data(), n);
    AddMultiple(along, direction, x, n);
    AddMultiple(-along, image, residual.data(), n);
    const T left = Dot(residual.data(), residual.data(), n);
    // If the residual has hardly changed, it would add nothing new to the directions.
    const bool changed = left < T(0.81) * square || row + 1 == rows;
    std::copy_n(changed ? residual.data() : image, n, following.data());
    square = left;
  }

  product(x, residual.data());
  AddMultiple(T(-1), rhs.data(), residual.data(), n);
  for (int64_t j = 0; j < n; ++j) x[j] *= size;
  return Dot(residual.data(), residual.data(), n) <= kEpsilon * start;
}

}  // namespace
}  // namespace jaxbertrand
