cmake_minimum_required(VERSION 3.18...3.31)
project(jaxbertrand LANGUAGES CXX)

option(JAXBERTRAND_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)
option(JAXBERTRAND_STRICT "Treat warnings as errors" OFF)
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  message(FATAL_ERROR "The native kernel needs GCC or Clang, on Linux or macOS.")
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

# The kernel relies on IEEE arithmetic, whatever CXXFLAGS and LDFLAGS ask for. Given to the linker,
# such flags would make the whole process flush tiny numbers to 0.
string(TOUPPER "${CMAKE_BUILD_TYPE}" type)
foreach(flags CXX_FLAGS CXX_FLAGS_${type} MODULE_LINKER_FLAGS MODULE_LINKER_FLAGS_${type})
  string(REGEX REPLACE "-Ofast|-ffp-model=[a-z]+|-mdaz-ftz" "-O3" CMAKE_${flags} "${CMAKE_${flags}}")
endforeach()
set(ieee -fno-fast-math -fno-unsafe-math-optimizations -fno-associative-math -fno-reciprocal-math
  -fno-finite-math-only -fsigned-zeros)
add_link_options(${ieee})
add_compile_options(${ieee})
add_compile_options(-Wall -Wextra -ffp-contract=fast $<$<BOOL:${JAXBERTRAND_STRICT}>:-Werror>)
if(JAXBERTRAND_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -O1 -g)
  add_link_options(-fsanitize=address,undefined)
endif()

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0], end='')"
  OUTPUT_VARIABLE jaxlib)

# library.py takes the same hash, and so knows a library that was built from other source.
set(hashes "")
file(GLOB sources RELATIVE "${CMAKE_CURRENT_SOURCE_DIR}" *.cc *.h)
foreach(source ${sources})
  file(SHA256 "${CMAKE_CURRENT_SOURCE_DIR}/${source}" hash)
  string(APPEND hashes ${hash})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${source})
endforeach()
string(SHA256 hash ${hashes})

add_library(jaxbertrand_kernel MODULE
  handler.cc attempts_handler.cc derivatives_handler.cc intervals_handler.cc mixing_handler.cc
  trial_handler.cc)
find_package(Threads REQUIRED)
target_link_libraries(jaxbertrand_kernel PRIVATE Threads::Threads)
target_include_directories(jaxbertrand_kernel SYSTEM PRIVATE "${jaxlib}/include")
target_compile_definitions(jaxbertrand_kernel PRIVATE SOURCE_HASH="${hash}")

# The handler chooses among these when it runs, so one build serves every processor.
function(add_kernel name instructions)
  add_library(${name} OBJECT kernel.cc derivatives.cc mixing.cc intervals.cc trial.cc)
  target_compile_definitions(${name} PRIVATE
    KERNEL=${name} Mix=${name}Mix Extend=${name}Extend Imply=${name}Imply
    Differentiate=${name}Differentiate INSTRUCTIONS="${instructions}")
  target_compile_options(${name} PRIVATE ${ARGN})
  target_link_libraries(jaxbertrand_kernel PRIVATE ${name})
endfunction()

add_kernel(kBaseline "128-bit vectors")
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_kernel(kAvx2 "AVX2" -mavx2 -mfma)
  add_kernel(kAvx512 "AVX-512" -mavx512f -mavx512dq -mfma)
  target_compile_definitions(jaxbertrand_kernel PRIVATE WITH_AVX)
endif()

install(TARGETS jaxbertrand_kernel LIBRARY DESTINATION jaxbertrand/backend/native)
