// Vectors of the widest kind that the compiler was told of, with exp, log and a transpose.
//
// Everything has internal linkage and calls no template of the standard library. The linker could
// otherwise merge a copy that was compiled for AVX-512 into code that must run without it.
#pragma once

#include <cstdint>
#include <utility>

#if defined(__AVX512F__)
#include <immintrin.h>
#endif

// Under these, a compiler may drop the tests for NaN and the sums that round to whole numbers.
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || \
    __FINITE_MATH_ONLY__ || __FLT_EVAL_METHOD__ == 2
#error "The kernel needs IEEE arithmetic. Build it without -ffast-math and its kin."
#endif
static_assert(sizeof(1.0) == sizeof(double), "Build without -fsingle-precision-constant.");

#define INLINE inline __attribute__((always_inline))
// A loop over a block's kBlock vectors, unrolled so that what `u` indexes can stay in registers.
#define FOR_EACH_VECTOR(u) _Pragma("GCC unroll 4") for (int u = 0; u < kBlock; ++u)

namespace jaxbertrand {
namespace {

#if defined(__AVX512F__)
constexpr int kBytes = 64;
#elif defined(__AVX2__)
constexpr int kBytes = 32;
#else
constexpr int kBytes = 16;
#endif

template <typename T>
struct Format;

template <>
struct Format<double> {
  typedef double Vector __attribute__((vector_size(kBytes)));
  typedef uint64_t Bits __attribute__((vector_size(kBytes)));
  static constexpr int kMantissa = 52, kBias = 1023, kLogTerms = 10;
  static constexpr double kEpsilon = 0x1p-52, kCeiling = 0x1p256, kLowest = -0x1p1022;
  // (2^r − 1) / r for |r| ≤ ½, by Chebyshev interpolation.
  static constexpr double kExp2[] = {0.6931471805599462,     0.24022650695910075,
                                     0.05550410866465167,    0.009618129107618665,
                                     0.0013333558200794592,  0.00015403530424776529,
                                     1.5252672924850737e-05, 1.3215451633221434e-06,
                                     1.0205905413765595e-07, 7.070977866508138e-09};
};

template <>
struct Format<float> {
  typedef float Vector __attribute__((vector_size(kBytes)));
  typedef uint32_t Bits __attribute__((vector_size(kBytes)));
  static constexpr int kMantissa = 23, kBias = 127, kLogTerms = 5;
  static constexpr float kEpsilon = 0x1p-23f, kCeiling = 0x1p32f, kLowest = -0x1p126f;
  static constexpr float kExp2[] = {0.69314718803f,  0.24022650761f,  0.05550357114f,
                                    0.009618082557f, 0.001339086336f, 0.000154531629f};
};

template <typename T>
struct Simd : Format<T> {
  using F = Format<T>;
  using V = typename F::Vector;
  using Bits = typename F::Bits;
  static constexpr int kLanes = kBytes / sizeof(T);
  static constexpr T kInfinity = __builtin_inff();
  // Adding this to a whole number leaves that number, with the exponent's bias, in the low bits.
  static constexpr T kShifter = T(1.5) * (uint64_t{1} << F::kMantissa) + F::kBias;

  static INLINE V All(T x) { return x - V{}; }

  // Like Min, it passes on a NaN in `b`.
  static INLINE V Max(V a, V b) { return a > b ? a : b; }
  static INLINE V Min(V a, V b) { return a < b ? a : b; }

  static INLINE V Load(const T* from) {
    V x;
    __builtin_memcpy(&x, from, sizeof x);
    return x;
  }

  // min(exp(x), kCeiling), and 0 where it would be subnormal.
  static INLINE V Exp(V x) {
    const V power = x * T(1.4426950408889634), top = All((F::kBias + 1) / 4);
#if defined(__AVX512F__)  // It has instructions that split a power and scale by one.
    if constexpr (sizeof(T) == 8) {
      const V capped = _mm512_maskz_min_pd(0xFF, top, power), rest = _mm512_reduce_pd(capped, 8);
      return _mm512_maskz_scalef_pd(0xFF, Exp2(rest), capped - rest);
    }
#endif
    const V capped = Min(top, Max(All(-F::kBias), power)), shifted = capped + kShifter;
    return Exp2(capped - (shifted - kShifter)) * (V)((Bits)shifted << F::kMantissa);
  }

  // 1 / x, within a few roundings, for a normal x.
  static INLINE V Reciprocal(V x) {
#if defined(__AVX512F__)  // Its division is slower than refining an estimate.
    if constexpr (sizeof(T) == 8) {
      const V estimate = _mm512_maskz_rcp14_pd(0xFF, x), error = 1 - x * estimate;
      const V better = estimate + estimate * error;
      return better + better * (error * error);
    }
#endif
    return 1 / x;
  }

  static INLINE V Log1p(V x) { return Log(1 + x, x); }

  // log y for y = 1 + x > 0. With y = 2^e m and s = (m − 1)/(m + 1), it is e log 2 + 2 atanh s.
  static INLINE V Log(V y, V x) {
    const Bits biased = (Bits)(y * T(1.4142135623730951)) >> F::kMantissa;
    const V exponent = (V)((Bits)All(kShifter - F::kBias) + biased) - kShifter;
    const V m = (V)((Bits)y - (biased << F::kMantissa) + (Bits)All(1));
    const V f = exponent == 0 ? x : m - 1, s = f / (2 + f), square = s * s;
    V sum = All(T(1) / (2 * F::kLogTerms - 1));
#pragma GCC unroll 16
    for (int k = F::kLogTerms - 1; k > 0; --k) sum = sum * square + T(1) / (2 * k - 1);
    return y < kInfinity ? exponent * T(0.6931471805599453) + 2 * s * sum : y;
  }

  // Turns kLanes rows into as many columns, by swapping ever smaller blocks.
  template <int kWidth = kLanes / 2>
  static INLINE void Transpose(V* rows) {
#pragma GCC unroll 16
    for (int i = 0; i < kLanes; ++i) {
      if (i & kWidth) continue;
      const V a = rows[i], b = rows[i + kWidth];
      rows[i] = Interleave<kWidth, 0>(a, b, Lanes());
      rows[i + kWidth] = Interleave<kWidth, kWidth>(a, b, Lanes());
    }
    if constexpr (kWidth > 1) Transpose<kWidth / 2>(rows);
  }

  // The sum of each of kLanes rows. It overwrites them.
  template <int kWidth = kLanes / 2>
  static INLINE V Sums(V* rows) {
#pragma GCC unroll 8
    for (int i = 0; i < kWidth; ++i) {
      const V a = rows[i], b = rows[i + kWidth];
      rows[i] = Interleave<kWidth, 0>(a, b, Lanes()) + Interleave<kWidth, kWidth>(a, b, Lanes());
    }
    if constexpr (kWidth > 1) return Sums<kWidth / 2>(rows);
    return rows[0];
  }

  static INLINE T Largest(V x) {
    T largest = x[0];
    for (int i = 1; i < kLanes; ++i) largest = x[i] > largest ? x[i] : largest;
    return largest;
  }

 private:
  using Lanes = std::make_integer_sequence<int, kLanes>;

  // Odd and even powers are summed apart, which halves the wait for each step of Horner's rule.
  static INLINE V Exp2(V rest) {
    constexpr int kTerms = sizeof F::kExp2 / sizeof(T);
    const V square = rest * rest;
    V odd = All(F::kExp2[kTerms - 2]), even = All(F::kExp2[kTerms - 1]);
#pragma GCC unroll 8
    for (int k = kTerms - 4; k >= 0; k -= 2) {
      odd = odd * square + F::kExp2[k], even = even * square + F::kExp2[k + 1];
    }
    return odd * rest + (even * square + 1);
  }

  // Blocks of kWidth lanes from `a` and `b` in turn: their even ones, or with kOffset their odd.
  template <int kWidth, int kOffset, int... kLane>
  static INLINE V Interleave(V a, V b, std::integer_sequence<int, kLane...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b,
                                   (kLane + kOffset + (kLane & kWidth ? kLanes - kWidth : 0))...);
#else
    return __builtin_shuffle(a, b,
                             Bits{(kLane + kOffset + (kLane & kWidth ? kLanes - kWidth : 0))...});
#endif
  }
};

}  // namespace
}  // namespace jaxbertrand
