// The entry points for a trial of estimation, Python's and XLA's, and XLA's for share inversion.
//
// One thread does all of a market, so no result depends on the number of threads.
#include <algorithm>
#include <atomic>
#include <memory>
#include <new>
#include <system_error>
#include <thread>
#include <vector>

#include "kernel.h"
#include "trial.h"
#include "xla/ffi/api/ffi.h"

namespace jaxbertrand {
namespace {

namespace ffi = xla::ffi;
using Floats = ffi::Buffer<ffi::F64>;
using Integers = ffi::Buffer<ffi::S32>;

constexpr int64_t kThreadCells = 1 << 15;  // Less work than this does not repay a new thread.

bool IndexesAreInRange(const Trial& t) {
  bool in_range = t.draws > 0;
  for (int64_t p = 0; p < t.parameters; ++p) {
    in_range &= t.term_of[p] < t.terms && t.trait_of[p] >= 0 && t.trait_of[p] < t.traits;
  }
  for (int64_t market = 0; market < t.markets; ++market) {
    const int64_t count = t.counts[market];
    if (count < 1 || count > t.products) return false;
    for (int64_t j = 0; t.firms && j < count; ++j) {
      in_range &= uint32_t(t.firms[market * t.products + j]) < count;
    }
  }
  return in_range;
}

// Does every market, or says what is wrong.
const char* Run(const Trial& trial, int32_t level, int64_t threads) {
  if (!IndexesAreInRange(trial)) return "jaxbertrand's kernel was given an index out of range";
  struct alignas(kAlignment) Line {
    char bytes[kAlignment];
  };
  const Kernel& kernel = KernelAt(level);
  std::atomic<int64_t> next = 0;
  const auto work = [&] {
    const std::unique_ptr<Line[]> scratch(new (std::nothrow) Line[TrialScratchSize(trial)]);
    for (int64_t t; scratch && (t = next++) < trial.markets;) kernel.imply(trial, t, scratch.get());
  };
  const int64_t cells = trial.markets * trial.products * trial.draws * (2 + trial.parameters);
  std::vector<std::thread> helpers;
  try {
    for (int64_t k = std::min({threads, trial.markets, cells / kThreadCells}); k > 1; --k) {
      helpers.emplace_back(work);
    }
  } catch (const std::system_error&) {  // The threads that there are do it all.
  }
  work();
  for (std::thread& helper : helpers) helper.join();
  return next < trial.markets ? "jaxbertrand ran out of memory" : nullptr;
}

// Gives each buffer's data, and remembers whether all had the sizes that were expected.
struct Sized {
  bool fits = true;
  template <typename Buffer>
  auto operator()(const Buffer& buffer, int64_t size) {
    fits &= int64_t(buffer.element_count()) == size;
    return size ? buffer.typed_data() : nullptr;
  }
};

ffi::Error Handle(ffi::Buffer<ffi::PRED> active, Floats x, Floats start, Integers term_of,
                  Integers trait_of, Integers links, Integers counts, Floats weights, Floats traits,
                  Floats columns, Floats shares, Floats log_available, Integers firms,
                  Floats loading, Floats retained, ffi::Result<Floats> quality,
                  ffi::Result<Floats> margins, int32_t level, int32_t threads) {
  const auto by_draw = traits.dimensions(), by_product = columns.dimensions();
  if (by_draw.size() != 3 || by_product.size() != 3 || active.element_count() != 1) {
    return ffi::Error::InvalidArgument("jaxbertrand's kernel cannot take operands of these ranks");
  }
  const int64_t T = by_draw[0], S = by_draw[1], B = by_draw[2], J = by_product[1];
  const int64_t K = by_product[2], P = x.element_count(), supply = firms.element_count() > 0;
  Sized data;
  const Trial trial = {T,
                       S,
                       J,
                       K,
                       B,
                       P,
                       data(x, P),
                       data(start, T * J),
                       data(term_of, P),
                       data(trait_of, P),
                       reinterpret_cast<const Link*>(data(links, K)),
                       data(counts, T),
                       data(weights, T * S),
                       data(traits, T * S * B),
                       data(columns, T * J * K),
                       data(shares, T * J),
                       data(log_available, log_available.element_count() ? T * S * J : 0),
                       data(firms, supply * T * J),
                       data(loading, supply * T * K),
                       data(retained, supply * T * J),
                       data(*quality, T * J * (1 + P)),
                       data(*margins, supply * T * J * (1 + P))};
  if (!data.fits)
    return ffi::Error::InvalidArgument("jaxbertrand's kernel cannot take these shapes");
  if (!*active.typed_data()) {
    std::fill_n(trial.quality, quality->element_count(), 0);
    std::fill_n(trial.margins, margins->element_count(), 0);
    return ffi::Error::Success();
  }
  const char* const fault = Run(trial, level, threads);
  return fault ? ffi::Error::Internal(fault) : ffi::Error::Success();
}

// Any leading axes count markets. `push` is empty unless the job is to solve with the Jacobian.
ffi::Error Invert(Floats utility, Floats outside, Floats weights, Floats shares, Floats start,
                  Floats push, Integers most_steps, ffi::Result<Floats> found,
                  ffi::Result<Integers> steps, int32_t level, int32_t threads) {
  const auto shape = utility.dimensions();
  const int64_t rank = shape.size(), T = most_steps.element_count();
  const int64_t S = rank < 2 ? 0 : shape[rank - 2], J = rank < 2 ? 0 : shape[rank - 1];
  Sized data;
  Trial trial = {};
  trial.markets = T, trial.draws = S, trial.products = J;
  trial.log_available = data(utility, T * S * J), trial.outside = data(outside, T * S);
  trial.weights = data(weights, T * S), trial.shares = data(shares, T * J);
  trial.start = data(start, T * J), trial.push = data(push, push.element_count() ? T * J : 0);
  trial.quality = data(*found, T * J), trial.steps = data(*steps, T);
  if (!data.fits)
    return ffi::Error::InvalidArgument("jaxbertrand's kernel cannot take these shapes");
  const std::vector<int32_t> counts(T, J);
  trial.counts = counts.data();
  std::copy_n(most_steps.typed_data(), T, trial.steps);
  const char* const fault = Run(trial, level, threads);
  return fault ? ffi::Error::Internal(fault) : ffi::Error::Success();
}

}  // namespace
}  // namespace jaxbertrand

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxbertrand_trial, jaxbertrand::Handle,
                              xla::ffi::Ffi::Bind()
                                  .Arg<xla::ffi::Buffer<xla::ffi::PRED>>()
                                  .Arg<jaxbertrand::Floats>()
                                  .Arg<jaxbertrand::Floats>()
                                  .Arg<jaxbertrand::Integers>()
                                  .Arg<jaxbertrand::Integers>()
                                  .Arg<jaxbertrand::Integers>()
                                  .Arg<jaxbertrand::Integers>()
                                  .Arg<jaxbertrand::Floats>()
                                  .Arg<jaxbertrand::Floats>()
                                  .Arg<jaxbertrand::Floats>()
                                  .Arg<jaxbertrand::Floats>()
                                  .Arg<jaxbertrand::Floats>()
                                  .Arg<jaxbertrand::Integers>()
                                  .Arg<jaxbertrand::Floats>()
                                  .Arg<jaxbertrand::Floats>()
                                  .Ret<jaxbertrand::Floats>()
                                  .Ret<jaxbertrand::Floats>()
                                  .Attr<int32_t>("level")
                                  .Attr<int32_t>("threads"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxbertrand_invert, jaxbertrand::Invert,
                              xla::ffi::Ffi::Bind()
                                  .Arg<jaxbertrand::Floats>()
                                  .Arg<jaxbertrand::Floats>()
                                  .Arg<jaxbertrand::Floats>()
                                  .Arg<jaxbertrand::Floats>()
                                  .Arg<jaxbertrand::Floats>()
                                  .Arg<jaxbertrand::Floats>()
                                  .Arg<jaxbertrand::Integers>()
                                  .Ret<jaxbertrand::Floats>()
                                  .Ret<jaxbertrand::Integers>()
                                  .Attr<int32_t>("level")
                                  .Attr<int32_t>("threads"));

extern "C" const char* jaxbertrand_imply(const jaxbertrand::Trial* trial, int32_t level,
                                         int32_t threads) {
  return jaxbertrand::Run(*trial, level, threads);
}

#pragma GCC visibility pop
