#include "storage/hdf5_file.hpp"

#include <hdf5.h>
#include <hdf5_hl.h>

#include <numeric>
#include <utility>

namespace ipf::impl {
namespace {

template <class Status>
Status checked(Status status, const char* action) {
  if (status < 0) throw Hdf5Error(fmt::format("HDF5 could not {}", action));
  return status;
}

/// HDF5 prints a stack of errors unless told not to; a host program gets its own setting back.
class Quiet {
 public:
  Quiet() {
    H5Eget_auto2(H5E_DEFAULT, &printer_, &stream_);
    H5Eset_auto2(H5E_DEFAULT, nullptr, nullptr);
  }
  ~Quiet() { H5Eset_auto2(H5E_DEFAULT, printer_, stream_); }
  Quiet(const Quiet&) = delete;
  Quiet& operator=(const Quiet&) = delete;

 private:
  H5E_auto2_t printer_ = nullptr;
  void* stream_ = nullptr;
};

}  // namespace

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

namespace {

using Id = Hdf5Id;

Id file_access() {
  Id access(H5Pcreate(H5P_FILE_ACCESS), "start");
  // The 1.8 format has checksums on its own structures, and no open-file flag for a killed writer to leave behind.
  H5Pset_libver_bounds(access, H5F_LIBVER_V18, H5F_LIBVER_V18);
  H5Pset_file_locking(access, false, true);
  H5Pset_meta_block_size(access, 0);
  H5Pset_small_data_block_size(access, 0);
  return access;
}

Id space_of(const Shape& shape) {
  const std::vector<hsize_t> lengths(shape.begin(), shape.end());
  return {H5Screate_simple(static_cast<int>(lengths.size()), lengths.data(), nullptr), "make a shape"};
}

Id dataset_in(hid_t file, const std::string& name) {
  return {H5Dopen2(file, name.c_str(), H5P_DEFAULT), "open a dataset"};
}

Shape shape_of(hid_t dataset) {
  const Id space(H5Dget_space(dataset), "read a shape");
  std::vector<hsize_t> lengths(static_cast<std::size_t>(checked(H5Sget_simple_extent_ndims(space), "read a shape")));
  H5Sget_simple_extent_dims(space, lengths.data(), nullptr);
  return {lengths.begin(), lengths.end()};
}

std::size_t size_of(const Shape& shape) {
  return std::reduce(shape.begin(), shape.end(), std::size_t{1}, std::multiplies<>());
}

Id slab(const Shape& shape, std::size_t axis, std::size_t first, std::size_t count) {
  Id space = space_of(shape);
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

/// Where a rank's rows lie in memory, and in the file.
std::pair<Id, Id> row_spaces(hid_t dataset, View local, std::size_t first, std::size_t count) {
  const Shape shape = shape_of(dataset);
  return {slab({shape.size() == 2 ? shape[0] : 1, std::max<std::size_t>(local.pitch, 1)}, 1, 0, count),
          slab(shape, shape.size() - 1, first, count)};
}

Id create_dataset(hid_t file, const std::string& name, hid_t type, const Shape& shape) {
  const Id creation(H5Pcreate(H5P_DATASET_CREATE), "start");
  H5Pset_alloc_time(creation, H5D_ALLOC_TIME_EARLY);
  H5Pset_fill_time(creation, H5D_FILL_TIME_NEVER);
  H5Pset_obj_track_times(creation, false);
  return {H5Dcreate2(file, name.c_str(), type, space_of(shape), H5P_DEFAULT, creation, H5P_DEFAULT),
          "create a dataset"};
}

void write_attribute(hid_t file, const std::string& object, const std::string& name, hid_t type, const Shape& shape,
                     const void* value) {
  const Id attribute(H5Acreate_by_name(file, object.c_str(), name.c_str(), type, space_of(shape), H5P_DEFAULT,
                                       H5P_DEFAULT, H5P_DEFAULT),
                     "create an attribute");
  checked(H5Awrite(attribute, type, value), "write an attribute");
}

}  // namespace

Hdf5File::Hdf5File(std::int64_t id) : file_(std::make_shared<Id>(id, "open the file")) {}

Hdf5File Hdf5File::open(const FilePath& path) {
  const Quiet quiet;
  return Hdf5File(H5Fopen(path.c_str(), H5F_ACC_RDONLY, file_access()));
}

void Hdf5File::write(const FilePath& path, std::size_t bytes, const std::function<void(Hdf5File&)>& build,
                     const std::vector<SharedRows>& shared, const Partition& partition, Communicator& communicator) {
  const Quiet quiet;
  const auto naming_the_file = [&](const std::function<void()>& work) {
    try {
      work();
    } catch (const Hdf5Error& error) {
      throw RunError(fmt::format("cannot write {}: {}; check the disk's free space. Earlier checkpoints are whole",
                                 path.string(), error.what()));
    }
  };
  std::optional<AsideFile> aside;
  communicator.on_root([&] {
    aside.emplace(path).reserve(bytes);  // HDF5 does not recover from a failed write
    naming_the_file([&] {
      Hdf5File file(H5Fcreate(aside->path().c_str(), H5F_ACC_TRUNC, H5P_DEFAULT, file_access()));
      build(file);
      file.file_->close();
    });
    aside->reserve(std::filesystem::file_size(aside->path()));
  });
  if (!shared.empty()) {
    std::string name = aside ? std::filesystem::absolute(aside->path()).string() : "";
    communicator.broadcast(name);
    communicator.collectively([&] {
      if (!std::filesystem::exists(name))
        throw RunError(fmt::format("rank {} cannot see {}; the folder must be on a file system that all nodes share",
                                   communicator.rank(), path.parent_path().string()));
    });
    communicator.collectively([&] {
      naming_the_file([&] { write_rows(name, shared, partition, communicator); });
      sync_to_disk(name);
    });
  }
  communicator.on_root([&] { aside->commit(true); });
}

void Hdf5File::write_rows(const FilePath& path, const std::vector<SharedRows>& shared, const Partition& partition,
                          Communicator& communicator) {
  const Id access = file_access();
  const Id transfer(H5Pcreate(H5P_DATASET_XFER), "start");
  if (communicator.size() > 1) {
    checked(H5Pset_fapl_mpio(access, communicator.handle(), MPI_INFO_NULL), "use MPI-IO");
    // Short pieces are worth collecting into long writes; long ones would only be copied.
    constexpr std::size_t long_piece = 8192;
    if (partition.count(0) < long_piece) H5Pset_dxpl_mpio(transfer, H5FD_MPIO_COLLECTIVE);
  }
  Id file(H5Fopen(path.c_str(), H5F_ACC_RDWR, access), "open the file on all ranks");
  bool failed = false;  // a rank that fails still makes every collective call
  for (const auto& [name, local] : shared) {
    const Id dataset = dataset_in(file, name);
    if (size_of(shape_of(dataset)) == 0) continue;
    const auto [in_memory, in_file] =
        row_spaces(dataset, local, partition.first(communicator.rank()), partition.count(communicator.rank()));
    const double nothing = 0;
    failed |= H5Dwrite(dataset, H5T_NATIVE_DOUBLE, in_memory, in_file, transfer,
                       local.data != nullptr ? local.data : &nothing) < 0;
  }
  file.close();
  checked(failed ? -1 : 0, "write the particles");
}

void Hdf5File::set_attribute(const std::string& object, const std::string& name, const std::string& text) {
  const Id type(H5Tcopy(H5T_C_S1), "start");
  H5Tset_size(type, H5T_VARIABLE);
  H5Tset_cset(type, H5T_CSET_UTF8);
  const char* pointer = text.c_str();
  write_attribute(*file_, object, name, type, {}, &pointer);
}

void Hdf5File::set_attribute(const std::string& object, const std::string& name, std::int64_t number) {
  write_attribute(*file_, object, name, H5T_NATIVE_INT64, {}, &number);
}

void Hdf5File::set_checked_attribute(const std::string& name, std::span<const std::uint64_t> numbers) {
  write_attribute(*file_, "/", name, H5T_NATIVE_UINT64, {numbers.size()}, numbers.data());
}

void Hdf5File::add(const std::string& name, const Shape& shape, std::span<const double> values) {
  const Id dataset = create_dataset(*file_, name, H5T_IEEE_F64LE, shape);
  if (!values.empty())
    checked(H5Dwrite(dataset, H5T_NATIVE_DOUBLE, H5S_ALL, H5S_ALL, H5P_DEFAULT, values.data()), "write a dataset");
}

void Hdf5File::add_bytes(const std::string& name, const std::string& bytes) {
  const Id dataset = create_dataset(*file_, name, H5T_STD_U8LE, {bytes.size()});
  checked(H5Dwrite(dataset, H5T_NATIVE_UINT8, H5S_ALL, H5S_ALL, H5P_DEFAULT, bytes.data()), "write a dataset");
}

void Hdf5File::declare(const std::string& name, const Shape& shape) { add(name, shape, {}); }

void Hdf5File::make_dimension(const std::string& name) {
  checked(H5DSset_scale(dataset_in(*file_, name), name.c_str()), "make a dimension");
}

void Hdf5File::attach_dimension(const std::string& dataset, std::size_t axis, const std::string& dimension) {
  checked(H5DSattach_scale(dataset_in(*file_, dataset), dataset_in(*file_, dimension), static_cast<unsigned>(axis)),
          "attach a dimension");
}

bool Hdf5File::has(const std::string& name) const {
  const Quiet quiet;
  return H5Lexists(*file_, name.c_str(), H5P_DEFAULT) > 0;
}

Shape Hdf5File::shape(const std::string& name) const {
  const Quiet quiet;
  return shape_of(dataset_in(*file_, name));
}

std::vector<std::uint64_t> Hdf5File::checked_attribute(const std::string& name) const {
  const Quiet quiet;
  const Id attribute(H5Aopen(*file_, name.c_str(), H5P_DEFAULT), "open an attribute");
  const Id space(H5Aget_space(attribute), "read a shape");
  std::vector<std::uint64_t> numbers(
      static_cast<std::size_t>(checked(H5Sget_simple_extent_npoints(space), "read a shape")));
  checked(H5Aread(attribute, H5T_NATIVE_UINT64, numbers.data()), "read an attribute");
  return numbers;
}

std::string Hdf5File::bytes(const std::string& name) const {
  const Quiet quiet;
  std::string text(size_of(shape(name)), '\0');
  checked(H5Dread(dataset_in(*file_, name), H5T_NATIVE_UINT8, H5S_ALL, H5S_ALL, H5P_DEFAULT, text.data()),
          "read a dataset");
  return text;
}

std::vector<double> Hdf5File::read(const std::string& name) const { return read(name, 0, 0, shape(name).at(0)); }

std::vector<double> Hdf5File::read(const std::string& name, std::size_t axis, std::size_t first,
                                   std::size_t count) const {
  const Quiet quiet;
  Shape part = shape(name);
  const Id in_file = slab(part, axis, first, count);
  part[axis] = count;
  std::vector<double> values(size_of(part));
  if (!values.empty())
    checked(H5Dread(dataset_in(*file_, name), H5T_NATIVE_DOUBLE, space_of(part), in_file, H5P_DEFAULT, values.data()),
            "read a dataset");
  return values;
}

void Hdf5File::read_rows(const SharedRows& rows, std::size_t first, std::size_t count) const {
  const Quiet quiet;
  const Id dataset = dataset_in(*file_, rows.dataset);
  if (count == 0 || size_of(shape_of(dataset)) == 0) return;
  const auto [in_memory, in_file] = row_spaces(dataset, rows.local, first, count);
  checked(H5Dread(dataset, H5T_NATIVE_DOUBLE, in_memory, in_file, H5P_DEFAULT, rows.local.data), "read the particles");
}

}  // namespace ipf::impl
