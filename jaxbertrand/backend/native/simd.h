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
#define FOR_EACH_VECTOR(u) _Pragma("GCC unroll 5") for (int u = 0; u < kBlock; ++u)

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
  static constexpr int kMantissa = 52, kBias = 1023, kTop = 256, kLogTerms = 10;
  static constexpr double kEpsilon = 0x1p-52, kCeiling = 0x1p256, kFloor = 0x1p-255,
                          kLowest = -0x1p1022;
  // (2^r − 1) / r for r from 0 to 1, by Chebyshev interpolation.
  static constexpr double kExp2[] = {
      0.6931471805599442,    0.2402265069593276,     0.055504108657345015,   0.009618129203070183,
      0.0013333551969191356, 0.00015403759532094086, 1.5247576328225964e-05, 1.3286935541919544e-06,
      9.586441203295087e-08, 9.693777298298426e-09};
};

template <>
struct Format<float> {
  typedef float Vector __attribute__((vector_size(kBytes)));
  typedef uint32_t Bits __attribute__((vector_size(kBytes)));
  static constexpr int kMantissa = 23, kBias = 127, kTop = 72, kLogTerms = 5;
  static constexpr float kEpsilon = 0x1p-23f, kCeiling = 0x1p72f, kFloor = 0x1p-31f,
                         kLowest = -0x1p126f;
  static constexpr float kExp2[] = {0.6931471709f,   0.2402272042f,   0.05549602356f,
                                    0.009652195056f, 0.001269216607f, 0.0002081791504f};
};

template <typename T>
struct Simd : Format<T> {
  using F = Format<T>;
  using V = typename F::Vector;
  using Bits = typename F::Bits;
  static constexpr int kLanes = kBytes / sizeof(T);
  static constexpr T kInfinity = __builtin_inff(), kLog2e = T(1.4426950408889634);
  // Adding this to a whole number leaves that number, with the exponent's bias, in the low bits.
  static constexpr T kShifter = T(1.5) * (uint64_t{1} << F::kMantissa) + F::kBias;

  static INLINE V All(T x) { return x - V{}; }

  // Like Min, it passes on a NaN in `b`.
  static INLINE V Max(V a, V b) { return a > b ? a : b; }
  static INLINE V Min(V a, V b) { return a < b ? a : b; }

  // The numbers in memory may be of another type.
  template <typename X>
  static INLINE V Load(const X* from) {
    typedef X Held __attribute__((vector_size(kLanes * sizeof(X)), aligned(sizeof(X)), may_alias));
    return __builtin_convertvector(*reinterpret_cast<const Held*>(from), V);
  }
  template <typename X>
  static INLINE void Store(X* to, V x) {
    typedef X Held __attribute__((vector_size(kLanes * sizeof(X)), aligned(sizeof(X)), may_alias));
    *reinterpret_cast<Held*>(to) = __builtin_convertvector(x, Held);
  }

  // min(2^x, kCeiling), which is 2^kTop, and 0 where it would be subnormal.
  static INLINE V Exp2(V x) {
    x = Min(All(F::kTop), x);
    ToPowers<1>(&x);
    return x;
  }
  static INLINE V Exp(V x) { return Exp2(x * kLog2e); }

  // Replaces each x by 2^x, or by at least kCeiling if that is more. The vectors take each step of
  // Horner's rule in turn, so that none waits for its own last step.
  template <int kBlock>
  static INLINE void ToPowers(V* x) {
    constexpr int kTerms = sizeof F::kExp2 / sizeof(T);
    V fraction[kBlock], sum[kBlock];
    FOR_EACH_VECTOR(u) fraction[u] = Split(x[u]), sum[u] = All(F::kExp2[kTerms - 1]);
#pragma GCC unroll 16
    for (int k = kTerms - 2; k >= -1; --k) {
      FOR_EACH_VECTOR(u) sum[u] = sum[u] * fraction[u] + (k < 0 ? 1 : F::kExp2[k]);
    }
    FOR_EACH_VECTOR(u) x[u] = Scale(sum[u], x[u]);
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

  template <int kWidth = kLanes / 2>
  static INLINE T Total(V x) {
    x += Interleave<kWidth, kWidth>(x, x, Lanes());
    if constexpr (kWidth > 1) return Total<kWidth / 2>(x);
    return x[0];
  }

  template <int kWidth = kLanes / 2>
  static INLINE T Largest(V x) {
    x = Max(Interleave<kWidth, kWidth>(x, x, Lanes()), x);
    if constexpr (kWidth > 1) return Largest<kWidth / 2>(x);
    return x[0];
  }

 private:
  using Lanes = std::make_integer_sequence<int, kLanes>;

  // Gives the fraction of x, and leaves in x what `Scale` needs to multiply by 2 to the whole part.
#if defined(__AVX512F__)
  static INLINE __m512d Split(__m512d x) { return _mm512_reduce_pd(x, 9); }
  static INLINE __m512 Split(__m512 x) { return _mm512_reduce_ps(x, 9); }
  static INLINE __m512d Scale(__m512d y, __m512d x) { return _mm512_maskz_scalef_pd(0xFF, y, x); }
  static INLINE __m512 Scale(__m512 y, __m512 x) { return _mm512_maskz_scalef_ps(0xFFFF, y, x); }
#else
  static INLINE V Split(V& x) {
    const V capped = Min(All(F::kTop), Max(All(T(0.5) - F::kBias), x));
    x = (capped - T(0.5)) + kShifter;
    return capped - (x - kShifter);
  }
  static INLINE V Scale(V y, V x) { return y * (V)((Bits)x << F::kMantissa); }
#endif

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
