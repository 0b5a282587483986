// XLA's entry point for Anderson mixing. Any leading axes count problems.
#include "kernel.h"
#include "xla/ffi/api/ffi.h"

namespace jaxbertrand {
namespace {

namespace ffi = xla::ffi;

ffi::Error Handle(ffi::AnyBuffer targets, ffi::AnyBuffer steps, ffi::Buffer<ffi::S32> counts,
                  ffi::AnyBuffer point, ffi::AnyBuffer step, ffi::AnyBuffer weights,
                  ffi::Result<ffi::AnyBuffer> move, int32_t level) {
  const auto type = move->element_type();
  const int64_t problems = counts.element_count(), size = move->element_count();
  if (size == 0) return ffi::Error::Success();
  const int64_t length = problems ? size / problems : 0, memory = steps.element_count() / size;
  bool fits = (type == ffi::F32 || type == ffi::F64) && problems * length == size;
  const auto check = [&](const ffi::AnyBuffer& buffer, int64_t rows) {
    fits &= buffer.element_type() == type && int64_t(buffer.element_count()) == rows * size;
  };
  check(targets, memory), check(steps, memory), check(point, 1), check(step, 1), check(weights, 1);
  for (int64_t k = 0; k < problems; ++k) fits &= counts.typed_data()[k] >= 0;
  if (!fits || memory > kMostMemory) {
    return ffi::Error::InvalidArgument("jaxbertrand's kernel cannot mix these operands");
  }
  const auto run = [&](auto zero, auto mix) {
    using T = decltype(zero);
    for (int64_t k = 0; k < problems; ++k) {
      const auto at = [&](const ffi::AnyBuffer& buffer, int64_t rows) {
        return static_cast<T*>(buffer.untyped_data()) + k * rows * length;
      };
      mix({length, memory, counts.typed_data()[k], at(targets, memory), at(steps, memory),
           at(point, 1), at(step, 1), at(weights, 1), at(*move, 1)});
    }
  };
  type == ffi::F32 ? run(0.0f, KernelAt(level).mix32) : run(0.0, KernelAt(level).mix64);
  return ffi::Error::Success();
}

}  // namespace
}  // namespace jaxbertrand

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxbertrand_mix, jaxbertrand::Handle,
                              xla::ffi::Ffi::Bind()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::Buffer<xla::ffi::S32>>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Attr<int32_t>("level"));

#pragma GCC visibility pop
