// A number for each of a few draws, with its arithmetic, and how a market's arrays are read so.
#pragma once

#include "kernel.h"
#include "simd.h"

namespace jaxbertrand {
namespace {

template <typename T, int kBlock>
struct Draws {
  using S = Simd<T>;
  using V = typename S::V;
  static constexpr int kCount = kBlock * S::kLanes;

  V at[kBlock];

  static INLINE Draws All(T x) {
    Draws all;
    FOR_EACH_VECTOR(u) all.at[u] = S::All(x);
    return all;
  }

#define DRAWS_OPERATOR(op)                                                     \
  INLINE Draws& operator op## = (const Draws& b) {                             \
    FOR_EACH_VECTOR(u) at[u] op## = b.at[u];                                   \
    return *this;                                                              \
  }                                                                            \
  friend INLINE Draws operator op(const Draws& a, const Draws& b) {            \
    Draws result;                                                              \
    FOR_EACH_VECTOR(u) result.at[u] = a.at[u] op b.at[u];                      \
    return result;                                                             \
  }                                                                            \
  friend INLINE Draws operator op(const Draws& a, T b) { return a op All(b); } \
  friend INLINE Draws operator op(T a, const Draws& b) { return All(a) op b; }
  DRAWS_OPERATOR(+)
  DRAWS_OPERATOR(-)
  DRAWS_OPERATOR(*)
  DRAWS_OPERATOR(/)
#undef DRAWS_OPERATOR

  friend INLINE Draws Max(const Draws& a, const Draws& b) {
    Draws result;
    FOR_EACH_VECTOR(u) result.at[u] = S::Max(a.at[u], b.at[u]);
    return result;
  }

  // `then` for the draws whose `test` is 0, and `otherwise` for the rest.
  friend INLINE Draws IfZero(const Draws& test, const Draws& then, const Draws& otherwise) {
    Draws result;
    FOR_EACH_VECTOR(u) result.at[u] = test.at[u] == 0 ? then.at[u] : otherwise.at[u];
    return result;
  }

  // It levels off as `Simd::Exp2` does.
  friend INLINE Draws Exp(const Draws& x) {
    Draws result;
    FOR_EACH_VECTOR(u) result.at[u] = S::Min(S::All(S::kTop), x.at[u] * S::kLog2e);
    S::template ToPowers<kBlock>(result.at);
    return result;
  }

  friend INLINE Draws Log(const Draws& x) {
    Draws result;
    FOR_EACH_VECTOR(u) result.at[u] = S::Log(x.at[u], x.at[u] - 1);
    return result;
  }

  // One vector whose lanes have the same sum as all the draws.
  INLINE V Folded() const {
    V sum = at[0];
    for (int u = 1; u < kBlock; ++u) sum += at[u];
    return sum;
  }

  INLINE T Total() const { return S::Total(Folded()); }
};

// Reads one block of draws at a time. The task's numbers are `Given`, and they become T.
template <typename Given, typename T, int kBlock>
class Reader {
  using S = Simd<T>;
  using V = typename S::V;
  using Block = Draws<T, kBlock>;
  static constexpr int kLanes = S::kLanes;

 public:
  // Only the first `used` products are read. `tastes` has room for those of a factored utility.
  Reader(const Task<Given>& task, int64_t used, Block* tastes)
      : t_(task), used_(used), tastes_(tastes) {}

  // The last draw fills any spare lanes of the block.
  void MoveTo(int64_t first) {
    first_ = first;
    left_ = t_.last_draw - first;
  }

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

  // Spare lanes get no weight.
  void ReadWeights(Block& to) const {
    ReadColumn(t_.weights, 1, to);
    for (int64_t i = left_; i < Block::kCount; ++i) to.at[i / kLanes][i % kLanes] = 0;
  }

  void Read(const Matrix<Given>& from, Block* to) const { Read(from, to, 0, used_); }

  // Transposes kLanes draws and products at a time, for the products from `begin`, which is a
  // multiple of kLanes. The last square overlaps the one before, whose products it leaves alone.
  void Read(const Matrix<Given>& from, Block* to, int64_t begin, int64_t end) const {
    if (t_.products < kLanes) {
      for (int j = 0; j < end; ++j) ReadColumn(from.data + j, from.row_stride, to[j]);
      return;
    }
    const int64_t last = t_.products - kLanes;
    for (int u = 0; u < kBlock; ++u) {
      const Given* rows[kLanes];
#pragma GCC unroll 16
      for (int i = 0; i < kLanes; ++i) rows[i] = from.data + Draw(u * kLanes + i) * from.row_stride;
      for (int64_t next = begin; next < end; next += kLanes) {
        const int64_t j = next < last ? next : last;
        V square[kLanes];
#pragma GCC unroll 16
        for (int i = 0; i < kLanes; ++i) square[i] = S::Load(rows[i] + j);
        S::Transpose(square);
#pragma GCC unroll 16
        for (int i = 0; i < kLanes; ++i) {
          if (j + i >= begin) to[j + i].at[u] = square[i];
        }
      }
    }
  }

  // Utility without its mean and its price.
  void ReadUtility(Block* to) const { ReadUtility(to, 0, used_); }

  void ReadUtility(Block* to, int64_t begin, int64_t end) const {
    if (t_.utility.data) return Read(t_.utility, to, begin, end);
    for (int64_t k = 0; k < t_.factors && begin == 0; ++k) {
      ReadColumn(t_.tastes + k, t_.factors, tastes_[k]);
    }
    for (int64_t j = begin; j < end; ++j) {
      Block sum{};
      for (int64_t k = 0; k < t_.factors; ++k) {
        sum += T(t_.characteristics[j * t_.factors + k]) * tastes_[k];
      }
      to[j] = sum;
    }
  }

  // The reverse of `Read`, for a matrix with `columns` entries in each draw's row.
  void Write(const Block* from, int64_t columns, Given* to) const {
    for (int u = 0; u < kBlock && u * kLanes < left_; ++u) {
      Given* const rows = to + (first_ + u * kLanes) * columns;
      const int64_t count = left_ - u * kLanes < kLanes ? left_ - u * kLanes : kLanes;
      if (columns < kLanes || count < kLanes) {
        for (int i = 0; i < count; ++i) {
          for (int64_t j = 0; j < columns; ++j) rows[i * columns + j] = from[j].at[u][i];
        }
        continue;
      }
      for (int64_t next = 0; next < columns; next += kLanes) {
        const int64_t j = next < columns - kLanes ? next : columns - kLanes;
        V tile[kLanes];
#pragma GCC unroll 16
        for (int i = 0; i < kLanes; ++i) tile[i] = from[j + i].at[u];
        S::Transpose(tile);
#pragma GCC unroll 16
        for (int i = 0; i < kLanes; ++i) S::Store(rows + i * columns + j, tile[i]);
      }
    }
  }

  // Asks for one product's worth of the next block. Asking for all at once would stall until it
  // came.
  INLINE void Prefetch(const Given* data, int64_t part) const {
    constexpr int kSize = Block::kCount * sizeof(Given);
    const uintptr_t next =
        uintptr_t(data) + (first_ + Block::kCount) * t_.products * sizeof(Given) + part * kSize;
    for (int at = 0; data && at < kSize; at += kAlignment)
      __builtin_prefetch((void*)(next + at), 0, 2);
  }

  // Asks for this block's utilities of the products around `j`: a few draws' for each value of it.
  INLINE void PrefetchColumn(int64_t j) const {
    constexpr int kPerLine = kAlignment / sizeof(Given), kEach = (Block::kCount - 1) / kPerLine + 1;
    for (int i = 0; t_.utility.data && i < kEach; ++i) {
      const int64_t cell = Draw(j % kPerLine * kEach + i) * t_.products + j;
      __builtin_prefetch((void*)(uintptr_t(t_.utility.data) + cell * sizeof(Given)), 0, 2);
    }
  }

 private:
  INLINE int64_t Draw(int i) const { return first_ + (i < left_ ? i : left_ - 1); }

  const Task<Given>& t_;
  const int64_t used_;
  Block* const tastes_;
  int64_t first_ = 0, left_ = 0;  // This block's first draw, and the task's draws from there on.
};

}  // namespace
}  // namespace jaxbertrand
