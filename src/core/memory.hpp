#pragma once

#include <cstdlib>
#include <new>
#include <vector>

#include "core/file.hpp"

namespace ipf::impl {

/// The node's memory in bytes, or the least limit of this process's control groups, as a batch job has. `root` is
/// where proc/ and sys/ lie.
double memory_limit(const FilePath& root = "/");

/// How many more bytes this process may map, under `ulimit -v` and `ulimit -d`; infinite without them.
double mappable_memory();

/// The most that this process has held, in bytes.
double peak_memory();

/// Gives zeros without writing them.
template <class Number>
struct ZeroPages {
  using value_type = Number;

  Number* allocate(std::size_t count) {
    if (void* pages = std::calloc(count, sizeof(Number))) return static_cast<Number*>(pages);
    throw std::bad_alloc();
  }
  void deallocate(Number* numbers, std::size_t /*count*/) { std::free(numbers); }
  void construct(Number* /*already_zero*/) {}
  bool operator==(const ZeroPages&) const = default;
};

/// Numbers that begin as zeros. Long stretches that are never written take no memory. It must not shrink and regrow.
using LazyZeros = std::vector<double, ZeroPages<double>>;

}  // namespace ipf::impl
