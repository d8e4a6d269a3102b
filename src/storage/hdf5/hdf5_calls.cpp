#include "storage/hdf5/hdf5_calls.hpp"

#include <charconv>
#include <cstring>
#include <numeric>

namespace ipf::impl {
namespace {

/// HDF5 gives errno only in the text of its innermost error.
int last_system_error() {
  int error = 0;
  const auto look = [](unsigned /*depth*/, const H5E_error2_t* entry, void* found) -> herr_t {
    const char* text = entry->desc != nullptr ? std::strstr(entry->desc, "errno = ") : nullptr;
    if (text != nullptr) std::from_chars(text + 8, text + std::strlen(text), *static_cast<int*>(found));
    return 0;
  };
  H5Ewalk2(H5E_DEFAULT, H5E_WALK_DOWNWARD, look, &error);
  return error;
}

}  // namespace

void fail_in_hdf5(const char* action) {
  throw Hdf5Error(fmt::format("HDF5 could not {}", action), last_system_error());
}

Hdf5Id file_access() {
  Hdf5Id access(H5Pcreate(H5P_FILE_ACCESS), "start");
  // The 1.8 format has checksums on its own structures, and no open-file flag for a killed writer to leave behind.
  H5Pset_libver_bounds(access, H5F_LIBVER_V18, H5F_LIBVER_V18);
  H5Pset_file_locking(access, false, true);
  H5Pset_meta_block_size(access, 0);
  H5Pset_small_data_block_size(access, 0);
  H5Pset_cache(access, 0, 0, 0, 0);  // or a whole chunk would be read and written for each row that is added
  return access;
}

Hdf5Id space_of(const Shape& shape) {
  const std::vector<hsize_t> lengths(shape.begin(), shape.end());
  return {H5Screate_simple(static_cast<int>(lengths.size()), lengths.data(), nullptr), "make a shape"};
}

Hdf5Id dataset_in(hid_t file, const std::string& name) {
  return {H5Dopen2(file, name.c_str(), H5P_DEFAULT), "open a dataset"};
}

Shape shape_of(hid_t dataset) {
  const Hdf5Id space(H5Dget_space(dataset), "read a shape");
  std::vector<hsize_t> lengths(static_cast<std::size_t>(checked(H5Sget_simple_extent_ndims(space), "read a shape")));
  H5Sget_simple_extent_dims(space, lengths.data(), nullptr);
  return {lengths.begin(), lengths.end()};
}

std::size_t size_of(const Shape& shape) {
  return std::reduce(shape.begin(), shape.end(), std::size_t{1}, std::multiplies<>());
}

Hdf5Id slab(const Shape& shape, std::size_t axis, std::size_t first, std::size_t count) {
  Hdf5Id space = space_of(shape);
  std::vector<hsize_t> start(shape.size(), 0);
  std::vector<hsize_t> lengths(shape.begin(), shape.end());
  start[axis] = first;
  lengths[axis] = count;
  const bool empty = count == 0 || size_of(shape) == 0;
  checked(empty ? H5Sselect_none(space)
                : H5Sselect_hyperslab(space, H5S_SELECT_SET, start.data(), nullptr, lengths.data(), nullptr),
          "select rows");
  return space;
}

std::pair<Hdf5Id, Hdf5Id> row_spaces(hid_t dataset, View local, std::size_t first, std::size_t count) {
  const Shape shape = shape_of(dataset);
  return {slab({size_of({shape.begin(), shape.end() - 1}), std::max<std::size_t>(local.pitch, 1)}, 1, 0, count),
          slab(shape, shape.size() - 1, first, count)};
}

}  // namespace ipf::impl
