// HDF5's C interface, wrapped for the files that implement Hdf5File.
#pragma once

#include <hdf5.h>

#include <utility>

#include "storage/hdf5/hdf5_file.hpp"

namespace ipf::impl {

/// Throws Hdf5Error, with the system's reason for the call that last failed.
[[noreturn]] void fail_in_hdf5(const char* action);

template <class Status>
Status checked(Status status, const char* action) {
  if (status < 0) fail_in_hdf5(action);
  return status;
}

/// HDF5 prints a stack of errors unless told not to; a host program gets its own setting back.
class QuietHdf5 {
 public:
  QuietHdf5() {
    H5Eget_auto2(H5E_DEFAULT, &printer_, &stream_);
    H5Eset_auto2(H5E_DEFAULT, nullptr, nullptr);
  }
  ~QuietHdf5() { H5Eset_auto2(H5E_DEFAULT, printer_, stream_); }
  QuietHdf5(const QuietHdf5&) = delete;
  QuietHdf5& operator=(const QuietHdf5&) = delete;

 private:
  H5E_auto2_t printer_ = nullptr;
  void* stream_ = nullptr;
};

/// Closes what it holds.
class Hdf5Id {
 public:
  Hdf5Id(hid_t id, const char* action) : id_(checked(id, action)) {}
  ~Hdf5Id() {
    if (id_ >= 0) H5Idec_ref(id_);
  }
  Hdf5Id(Hdf5Id&& other) noexcept : id_(std::exchange(other.id_, -1)) {}
  operator hid_t() const { return id_; }  // NOLINT(google-explicit-constructor)

  void close() { checked(H5Idec_ref(std::exchange(id_, -1)), "finish the file"); }

 private:
  hid_t id_;
};

Hdf5Id file_access();
Hdf5Id space_of(const Shape& shape);
Hdf5Id dataset_in(hid_t file, const std::string& name);
Shape shape_of(hid_t dataset);
std::size_t size_of(const Shape& shape);
/// The space of a shape, with first ... first + count of one axis selected.
Hdf5Id slab(const Shape& shape, std::size_t axis, std::size_t first, std::size_t count);
/// Where a rank's rows lie in memory, and in the file.
std::pair<Hdf5Id, Hdf5Id> row_spaces(hid_t dataset, View local, std::size_t first, std::size_t count);

}  // namespace ipf::impl
