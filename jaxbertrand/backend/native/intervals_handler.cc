// Python's entry point for the intervals of a proof.
#include <memory>
#include <new>

#include "intervals.h"
#include "kernel.h"

#pragma GCC visibility push(default)

// It takes NumPy's arrays, and is false if there was no memory.
extern "C" bool jaxbertrand_extend(const jaxbertrand::Rows* rows, int32_t level) {
  using namespace jaxbertrand;
  struct alignas(kAlignment) Unit {
    double numbers[kAlignment / sizeof(double)];
  };
  const int64_t units = kVectorsOfDraws * (rows->draws * sizeof(double) / kAlignment + 1);
  const std::unique_ptr<Unit[]> scratch(new (std::nothrow) Unit[units]);
  if (scratch) KernelAt(level).extend(*rows, scratch.get());
  return bool(scratch);
}

#pragma GCC visibility pop
