#include "storage/hdf5_file.hpp"

#include <fcntl.h>
#include <hdf5.h>
#include <hdf5_hl.h>

#include <charconv>
#include <cstring>
#include <numeric>
#include <thread>
#include <utility>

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

template <class Status>
Status checked(Status status, const char* action) {
  if (status < 0) throw Hdf5Error(fmt::format("HDF5 could not {}", action), last_system_error());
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
  H5Pset_cache(access, 0, 0, 0, 0);  // or a whole chunk would be read and written for each row that is added
  return access;
}

Id text_type() {
  Id type(H5Tcopy(H5T_C_S1), "start");
  H5Tset_size(type, H5T_VARIABLE);
  H5Tset_cset(type, H5T_CSET_UTF8);
  return type;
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
  return {slab({size_of({shape.begin(), shape.end() - 1}), std::max<std::size_t>(local.pitch, 1)}, 1, 0, count),
          slab(shape, shape.size() - 1, first, count)};
}

Id create_dataset(hid_t file, const std::string& name, hid_t type, const Shape& shape, std::size_t chunk_rows = 0,
                  bool is_shared = false) {
  const Id creation(H5Pcreate(H5P_DATASET_CREATE), "start");
  const Id space = space_of(shape);
  if (H5Tis_variable_str(type) <= 0) H5Pset_fill_time(creation, H5D_FILL_TIME_NEVER);  // texts must be filled
  H5Pset_obj_track_times(creation, false);
  if (chunk_rows == 0 || is_shared) H5Pset_alloc_time(creation, H5D_ALLOC_TIME_EARLY);
  if (chunk_rows > 0) {
    const std::vector<hsize_t> lengths(shape.begin(), shape.end());
    std::vector<hsize_t> other = lengths;
    other[0] = H5S_UNLIMITED;
    H5Sset_extent_simple(space, static_cast<int>(shape.size()), lengths.data(), other.data());
    other[0] = chunk_rows;
    checked(H5Pset_chunk(creation, static_cast<int>(shape.size()), other.data()), "make a chunk");
  }
  return {H5Dcreate2(file, name.c_str(), type, space, H5P_DEFAULT, creation, H5P_DEFAULT), "create a dataset"};
}

void write_attribute(hid_t file, const std::string& object, const std::string& name, hid_t type, const Shape& shape,
                     const void* value) {
  if (H5Aexists_by_name(file, object.c_str(), name.c_str(), H5P_DEFAULT) > 0)
    checked(H5Adelete_by_name(file, object.c_str(), name.c_str(), H5P_DEFAULT), "replace an attribute");
  const Id attribute(H5Acreate_by_name(file, object.c_str(), name.c_str(), type, space_of(shape), H5P_DEFAULT,
                                       H5P_DEFAULT, H5P_DEFAULT),
                     "create an attribute");
  checked(H5Awrite(attribute, type, value), "write an attribute");
}

/// Sets the disk to work while the file is still being written, which leaves the final sync less to wait for.
std::jthread flush_meanwhile(const FilePath& path) {
  return std::jthread([path](const std::stop_token& token) {
    const Descriptor file(path, O_WRONLY);
    while (!token.stop_requested() && sync_file_range(file.get(), 0, 0, SYNC_FILE_RANGE_WRITE) == 0)
      std::this_thread::sleep_for(std::chrono::milliseconds(20));
  });
}

}  // namespace

void start_hdf5_for_good() {
  H5dont_atexit();
  H5open();
}

Hdf5File::Hdf5File(std::int64_t id) : file_(std::make_shared<Id>(id, "open the file")) {}

Hdf5File Hdf5File::open(const FilePath& path) {
  const Quiet quiet;
  return Hdf5File(H5Fopen(path.c_str(), H5F_ACC_RDONLY, file_access()));
}

void Hdf5File::write(const FilePath& path, const Work& work, Communicator& communicator) {
  std::optional<AsideFile> aside;
  if (communicator.is_root()) aside.emplace(path);
  write_aside(aside ? &*aside : nullptr, work, communicator);
  communicator.on_root([&] { aside->commit(true); });
}

void Hdf5File::write_aside(const AsideFile* aside, const Work& work, Communicator& communicator) {
  const Quiet quiet;
  std::string destination = aside != nullptr ? aside->destination().string() : "";
  const auto naming_the_file = [&](const std::function<void()>& step) {
    try {
      step();
    } catch (const Hdf5Error& error) {
      if (error.system_error != 0) fail_to_write(destination, error.system_error);
      throw RunError(fmt::format("cannot write {}: {}; check the disk's free space. Earlier checkpoints are whole",
                                 destination, error.what()));
    }
  };
  communicator.on_root([&] {
    const FilePath& path = aside->path();
    const bool is_new = !std::filesystem::exists(path);
    // HDF5 does not recover from a failed write.
    aside->reserve((is_new ? 0 : std::filesystem::file_size(path)) + work.bytes);
    naming_the_file([&] {
      Hdf5File file(is_new ? H5Fcreate(path.c_str(), H5F_ACC_TRUNC, H5P_DEFAULT, file_access())
                           : H5Fopen(path.c_str(), H5F_ACC_RDWR, file_access()));
      work.build(file);
      file.file_->close();
    });
    if (is_new) aside->reserve(std::filesystem::file_size(path));
  });
  if (work.shared.empty() && !work.fill) return;
  std::string name = aside != nullptr ? std::filesystem::absolute(aside->path()).string() : "";
  communicator.broadcast(name);
  communicator.broadcast(destination);
  communicator.collectively([&] {
    if (!std::filesystem::exists(name))
      throw RunError(fmt::format("rank {} cannot see {}; the folder must be on a file system that all nodes share",
                                 communicator.rank(), FilePath(destination).parent_path().string()));
  });
  communicator.collectively([&] {
    const std::jthread flusher = work.bytes > 50'000'000 ? flush_meanwhile(name) : std::jthread();
    naming_the_file([&] { write_rows(name, work, communicator); });
    sync_to_disk(name);
  });
}

void Hdf5File::write_rows(const FilePath& path, const Work& work, Communicator& communicator) {
  const Id access = file_access();
  const Id transfer(H5Pcreate(H5P_DATASET_XFER), "start");
  if (communicator.size() > 1) checked(H5Pset_fapl_mpio(access, communicator.handle(), MPI_INFO_NULL), "use MPI-IO");
  Hdf5File opened(H5Fopen(path.c_str(), H5F_ACC_RDWR, access));
  Id& file = *opened.file_;
  bool failed = false;  // a rank that fails still makes every collective call
  for (const auto& [name, local] : work.shared) {
    const Id dataset = dataset_in(file, name);
    if (size_of(shape_of(dataset)) == 0) continue;
    const Partition partition{shape_of(dataset).back(), communicator.size()};
    // Short pieces are worth collecting into long writes; long ones would only be copied.
    constexpr std::size_t long_piece = 8192;
    if (communicator.size() > 1)
      H5Pset_dxpl_mpio(transfer, partition.count(0) < long_piece ? H5FD_MPIO_COLLECTIVE : H5FD_MPIO_INDEPENDENT);
    const auto [in_memory, in_file] =
        row_spaces(dataset, local, partition.first(communicator.rank()), partition.count(communicator.rank()));
    const double nothing = 0;
    failed |= H5Dwrite(dataset, H5T_NATIVE_DOUBLE, in_memory, in_file, transfer,
                       local.data != nullptr ? local.data : &nothing) < 0;
  }
  if (work.fill) work.fill(opened);
  file.close();
  checked(failed ? -1 : 0, "write the particles");
}

void Hdf5File::set_attribute(const std::string& object, const std::string& name, const std::string& text) {
  const Id type = text_type();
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

void Hdf5File::add_texts(const std::string& name, const std::vector<std::string>& texts) {
  std::vector<const char*> pointers;
  for (const std::string& text : texts) pointers.push_back(text.c_str());
  const Id type = text_type();
  const Id dataset = create_dataset(*file_, name, type, {texts.size()});
  checked(H5Dwrite(dataset, type, H5S_ALL, H5S_ALL, H5P_DEFAULT, pointers.data()), "write a dataset");
}

void Hdf5File::add_bytes(const std::string& name, const std::string& bytes) {
  const Id dataset = create_dataset(*file_, name, H5T_STD_U8LE, {bytes.size()});
  checked(H5Dwrite(dataset, H5T_NATIVE_UINT8, H5S_ALL, H5S_ALL, H5P_DEFAULT, bytes.data()), "write a dataset");
}

void Hdf5File::declare(const std::string& name, const Shape& shape, std::size_t chunk_rows, bool is_shared) {
  create_dataset(*file_, name, H5T_IEEE_F64LE, shape, chunk_rows, is_shared);
}

void Hdf5File::extend(const std::string& name, std::size_t rows) {
  const Id dataset = dataset_in(*file_, name);
  Shape shape = shape_of(dataset);
  if (std::exchange(shape[0], rows) == rows) return;
  checked(H5Dset_extent(dataset, std::vector<hsize_t>(shape.begin(), shape.end()).data()), "extend a dataset");
}

// As a few boxes: each time, the most whole rows, planes and so on that begin at the next element.
void Hdf5File::set_stretch(const std::string& name, std::size_t first, std::span<const double> values) {
  const Quiet quiet;
  const Id dataset = dataset_in(*file_, name);
  const Shape shape = shape_of(dataset);
  while (!values.empty()) {
    std::vector<hsize_t> start(shape.size());
    std::vector<hsize_t> lengths(shape.size(), 1);
    for (std::size_t k = shape.size(), rest = first; k-- > 0; rest /= shape[k]) start[k] = rest % shape[k];
    std::size_t count = 1;
    for (std::size_t k = shape.size(); k-- > 0;) {
      count *= lengths[k] = std::min<hsize_t>(shape[k] - start[k], values.size() / count);
      if (lengths[k] < shape[k]) break;
    }
    const Id in_file = space_of(shape);
    H5Sselect_hyperslab(in_file, H5S_SELECT_SET, start.data(), nullptr, lengths.data(), nullptr);
    checked(H5Dwrite(dataset, H5T_NATIVE_DOUBLE, space_of({lengths.begin(), lengths.end()}), in_file, H5P_DEFAULT,
                     values.data()),
            "write the fields");
    first += count;
    values = values.subspan(count);
  }
}

void Hdf5File::set_rows(const std::string& name, std::size_t first, std::span<const double> values) {
  if (values.empty()) return;
  const Id dataset = dataset_in(*file_, name);
  Shape whole = shape_of(dataset);
  Shape part = whole;
  part[0] = 1;
  part[0] = values.size() / size_of(part);
  if (first + part[0] > whole[0]) {
    whole[0] = first + part[0];
    checked(H5Dset_extent(dataset, std::vector<hsize_t>(whole.begin(), whole.end()).data()), "extend a dataset");
  }
  checked(
      H5Dwrite(dataset, H5T_NATIVE_DOUBLE, space_of(part), slab(whole, 0, first, part[0]), H5P_DEFAULT, values.data()),
      "write a dataset");
}

// These are the attributes of HDF5's dimension scales. H5DSattach_scale would write a scale's whole list again for each
// dataset that joins it.
void Hdf5File::set_dimensions(const std::map<std::string, std::vector<std::string>>& dimensions_of) {
  struct User {
    hobj_ref_t dataset;
    int dimension;
    int padding = 0;  // or the file would hold stray bytes
  };
  std::map<std::string, hobj_ref_t> references;
  for (const auto& [name, dimensions] : dimensions_of)
    checked(H5Rcreate(&references[name], *file_, name.c_str(), H5R_OBJECT, -1), "refer to a dataset");
  std::map<std::string, std::vector<User>> users;
  const Id list_type(H5Tvlen_create(H5T_STD_REF_OBJ), "start");
  for (const auto& [name, dimensions] : dimensions_of) {
    if (dimensions[0] == name) {
      checked(H5DSset_scale(dataset_in(*file_, name), name.c_str()), "make a dimension");
      continue;
    }
    std::vector<hvl_t> scales;
    for (const std::string& dimension : dimensions) {
      users[dimension].push_back({references[name], static_cast<int>(scales.size())});
      scales.push_back({1, &references.at(dimension)});
    }
    write_attribute(*file_, name, "DIMENSION_LIST", list_type, {scales.size()}, scales.data());
  }
  const Id user_type(H5Tcreate(H5T_COMPOUND, sizeof(User)), "start");
  H5Tinsert(user_type, "dataset", offsetof(User, dataset), H5T_STD_REF_OBJ);
  H5Tinsert(user_type, "dimension", offsetof(User, dimension), H5T_NATIVE_INT);
  for (const auto& [dimension, list] : users)
    write_attribute(*file_, dimension, "REFERENCE_LIST", user_type, {list.size()}, list.data());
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
