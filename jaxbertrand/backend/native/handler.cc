// XLA's entry point for the sums over draws, and the choice among sets of instructions.
#include "sums.h"

namespace jaxbertrand {
namespace {

std::vector<const Kernel*> SupportedKernels() {
  std::vector<const Kernel*> kernels = {&kBaseline};
#if defined(WITH_AVX)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) kernels.push_back(&kAvx2);
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) {
    kernels.push_back(&kAvx512);
  }
#endif
  return kernels;
}

const std::vector<const Kernel*> kKernels = SupportedKernels();

template <typename T>
ffi::Error Run(ffi::ThreadPool& pool, const Kernel& kernel, ffi::RemainingArgs in,
               const ffi::AnyBuffer& out) {
  const Operands<T> batch(Arrays(in), out);
  if (!batch.fault.empty()) return Refusal(batch.fault);
  if (batch.markets.empty()) return ffi::Error::Success();
  const int64_t size = (1 + batch.markets[0].task.SumCount()) * batch.products;
  if (out.element_count() != size * batch.markets.size()) return Refusal("the result's shape");
  const Summer<T> sum(kernel, pool, batch);
  ShareTurns(pool, batch.UsefulThreads(), batch.markets.size(), [&](int64_t m) {
    Task<T> task = batch.markets[m].task;
    task.result = out.typed_data<T>() + m * size;
    task.accuracy == Accuracy::kNone ? void(std::fill_n(task.result, size, 0)) : sum(task);
  });
  return ffi::Error::Success();
}

ffi::Error Handle(ffi::ThreadPool pool, ffi::RemainingArgs in, ffi::Result<ffi::AnyBuffer> out,
                  int32_t level) {
  return WithFloatType(*out, level, [&](auto zero, const Kernel& kernel) {
    return Run<decltype(zero)>(pool, kernel, in, *out);
  });
}

}  // namespace

const Kernel& KernelAt(int32_t level) {
  return *kKernels[std::min<size_t>(level, kKernels.size() - 1)];
}

}  // namespace jaxbertrand

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxbertrand_sums, jaxbertrand::Handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Attr<int32_t>("level"));

extern "C" const char* jaxbertrand_instructions() {
  return jaxbertrand::kKernels.back()->instructions;
}

extern "C" const char* jaxbertrand_source_hash() { return SOURCE_HASH; }

#pragma GCC visibility pop
