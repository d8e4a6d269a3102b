#include "storage/hdf5/hdf5_file.hpp"

#include <hdf5_hl.h>

#include <utility>

#include "storage/hdf5/hdf5_calls.hpp"

namespace ipf::impl {
namespace {

Hdf5Id text_type() {
  Hdf5Id type(H5Tcopy(H5T_C_S1), "start");
  H5Tset_size(type, H5T_VARIABLE);
  H5Tset_cset(type, H5T_CSET_UTF8);
  return type;
}

Hdf5Id create_dataset(hid_t file, const std::string& name, hid_t type, const Shape& shape, std::size_t chunk_rows = 0,
                      bool is_shared = false) {
  const Hdf5Id creation(H5Pcreate(H5P_DATASET_CREATE), "start");
  const Hdf5Id space = space_of(shape);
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
  const Hdf5Id attribute(H5Acreate_by_name(file, object.c_str(), name.c_str(), type, space_of(shape), H5P_DEFAULT,
                                           H5P_DEFAULT, H5P_DEFAULT),
                         "create an attribute");
  checked(H5Awrite(attribute, type, value), "write an attribute");
}

}  // namespace

void start_hdf5_for_good() {
  H5dont_atexit();
  H5open();
}

Hdf5File::Hdf5File(std::int64_t id, std::shared_ptr<QuietHdf5> quiet)
    : quiet_(std::move(quiet)), file_(std::make_shared<Hdf5Id>(id, "open the file")) {}

Hdf5File Hdf5File::open(const FilePath& path) {
  const auto quiet = std::make_shared<QuietHdf5>();
  return Hdf5File(H5Fopen(path.c_str(), H5F_ACC_RDONLY, file_access()), quiet);
}

void Hdf5File::set_attribute(const std::string& object, const std::string& name, const std::string& text) {
  const Hdf5Id type = text_type();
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
  declare(name, shape);
  set_rows(name, 0, values);
}

void Hdf5File::add_texts(const std::string& name, const std::vector<std::string>& texts) {
  std::vector<const char*> pointers;
  for (const std::string& text : texts) pointers.push_back(text.c_str());
  const Hdf5Id type = text_type();
  const Hdf5Id dataset = create_dataset(*file_, name, type, {texts.size()});
  checked(H5Dwrite(dataset, type, H5S_ALL, H5S_ALL, H5P_DEFAULT, pointers.data()), "write a dataset");
}

void Hdf5File::add_bytes(const std::string& name, const std::string& bytes) {
  const Hdf5Id dataset = create_dataset(*file_, name, H5T_STD_U8LE, {bytes.size()});
  checked(H5Dwrite(dataset, H5T_NATIVE_UINT8, H5S_ALL, H5S_ALL, H5P_DEFAULT, bytes.data()), "write a dataset");
}

void Hdf5File::declare(const std::string& name, const Shape& shape, std::size_t chunk_rows, bool is_shared) {
  create_dataset(*file_, name, H5T_IEEE_F64LE, shape, chunk_rows, is_shared);
}

void Hdf5File::extend(const std::string& name, std::size_t rows) {
  const Hdf5Id dataset = dataset_in(*file_, name);
  Shape shape = shape_of(dataset);
  if (std::exchange(shape[0], rows) == rows) return;
  checked(H5Dset_extent(dataset, std::vector<hsize_t>(shape.begin(), shape.end()).data()), "extend a dataset");
}

// As a few boxes: each time, the most whole rows, planes and so on that begin at the next element.
void Hdf5File::set_stretch(const std::string& name, std::size_t first, std::span<const double> values) {
  const Hdf5Id dataset = dataset_in(*file_, name);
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
    const Hdf5Id in_file = space_of(shape);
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
  const Hdf5Id dataset = dataset_in(*file_, name);
  Shape whole = shape_of(dataset);
  Shape part = whole;
  part[0] = 1;
  part[0] = values.size() / size_of(part);
  if (first + part[0] > whole[0]) extend(name, whole[0] = first + part[0]);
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
  const Hdf5Id list_type(H5Tvlen_create(H5T_STD_REF_OBJ), "start");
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
  const Hdf5Id user_type(H5Tcreate(H5T_COMPOUND, sizeof(User)), "start");
  H5Tinsert(user_type, "dataset", offsetof(User, dataset), H5T_STD_REF_OBJ);
  H5Tinsert(user_type, "dimension", offsetof(User, dimension), H5T_NATIVE_INT);
  for (const auto& [dimension, list] : users)
    write_attribute(*file_, dimension, "REFERENCE_LIST", user_type, {list.size()}, list.data());
}

bool Hdf5File::has(const std::string& name) const { return H5Lexists(*file_, name.c_str(), H5P_DEFAULT) > 0; }

Shape Hdf5File::shape(const std::string& name) const { return shape_of(dataset_in(*file_, name)); }

std::vector<std::uint64_t> Hdf5File::checked_attribute(const std::string& name) const {
  const Hdf5Id attribute(H5Aopen(*file_, name.c_str(), H5P_DEFAULT), "open an attribute");
  const Hdf5Id space(H5Aget_space(attribute), "read a shape");
  std::vector<std::uint64_t> numbers(
      static_cast<std::size_t>(checked(H5Sget_simple_extent_npoints(space), "read a shape")));
  checked(H5Aread(attribute, H5T_NATIVE_UINT64, numbers.data()), "read an attribute");
  return numbers;
}

std::string Hdf5File::bytes(const std::string& name) const {
  std::string text(size_of(shape(name)), '\0');
  checked(H5Dread(dataset_in(*file_, name), H5T_NATIVE_UINT8, H5S_ALL, H5S_ALL, H5P_DEFAULT, text.data()),
          "read a dataset");
  return text;
}

std::vector<double> Hdf5File::read(const std::string& name) const { return read(name, 0, shape(name).at(0)); }

std::vector<double> Hdf5File::read(const std::string& name, std::size_t first, std::size_t count) const {
  Shape part = shape(name);
  const Hdf5Id in_file = slab(part, 0, first, count);
  part[0] = count;
  std::vector<double> values(size_of(part));
  if (!values.empty())
    checked(H5Dread(dataset_in(*file_, name), H5T_NATIVE_DOUBLE, space_of(part), in_file, H5P_DEFAULT, values.data()),
            "read a dataset");
  return values;
}

void Hdf5File::read_rows(const SharedRows& rows, std::size_t first, std::size_t count) const {
  const Hdf5Id dataset = dataset_in(*file_, rows.dataset);
  if (count == 0 || size_of(shape_of(dataset)) == 0) return;
  const auto [in_memory, in_file] = row_spaces(dataset, rows.local, first, count);
  checked(H5Dread(dataset, H5T_NATIVE_DOUBLE, in_memory, in_file, H5P_DEFAULT, rows.local.data), "read the particles");
}

}  // namespace ipf::impl
