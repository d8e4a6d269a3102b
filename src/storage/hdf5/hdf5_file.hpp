#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <span>
#include <vector>

#include "core/block.hpp"
#include "ensemble/communicator.hpp"
#include "ensemble/partition.hpp"
#include "storage/files/files.hpp"

namespace ipf::impl {

struct Hdf5Error : std::runtime_error {
  Hdf5Error(const std::string& message, int error) : std::runtime_error(message), system_error(error) {}
  int system_error;  ///< errno, if a call to the system failed; 0 if HDF5 objects to what it read
};

class Hdf5Id;
class QuietHdf5;

using Shape = std::vector<std::size_t>;

/// A dataset whose last dimension is split evenly over the ranks, and this rank's part of it.
struct SharedRows {
  std::string dataset;
  View local;
};

/// For a program that closes all its files, to call before MPI starts. HDF5 would shut itself down at the end, and
/// crash there if a file had once failed to close.
void start_hdf5_for_good();

/// The few uses that the project has for HDF5. Failures throw Hdf5Error.
class Hdf5File {
 public:
  static Hdf5File open(const FilePath& path);

  /// What goes into a file. The root lays it out with `build`, which declares the `shared` datasets; then every rank
  /// writes its own rows of those through MPI-IO.
  struct Work {
    std::size_t bytes;  ///< not short of what `build` adds to the file
    std::function<void(Hdf5File&)> build;
    std::vector<SharedRows> shared;
    /// Run by every rank, if given. It may only call `set_stretch`, on datasets that have their space.
    std::function<void(Hdf5File&)> fill;
  };

  /// Writes a file aside, syncs it and renames it.
  static void write(const FilePath& path, const Work& work, Communicator& communicator);
  /// Makes a hidden file, or changes one that exists. `aside` is null but on the root.
  static void write_aside(const AsideFile* aside, const Work& work, Communicator& communicator);

  /// Replaces any attribute of that name.
  void set_attribute(const std::string& object, const std::string& name, const std::string& text);
  void set_attribute(const std::string& object, const std::string& name, std::int64_t number);
  /// Stored whole inside the object's header, where HDF5's checksum covers it.
  void set_checked_attribute(const std::string& name, std::span<const std::uint64_t> numbers);
  void add(const std::string& name, const Shape& shape, std::span<const double> values);
  void add_texts(const std::string& name, const std::vector<std::string>& texts);
  void add_bytes(const std::string& name, const std::string& bytes);
  /// With `chunk_rows`, the first dimension can grow, by so many rows at a time.
  void declare(const std::string& name, const Shape& shape, std::size_t chunk_rows = 0, bool is_shared = false);
  /// Writes along the first dimension, which grows if need be.
  void set_rows(const std::string& name, std::size_t first, std::span<const double> values);
  /// Gives a growing dataset that many rows, with their space.
  void extend(const std::string& name, std::size_t rows);
  /// Writes consecutive elements, with the last dimension running fastest.
  void set_stretch(const std::string& name, std::size_t first, std::span<const double> values);
  /// Gives each dataset the named datasets as its dimensions. One that names only itself is a dimension.
  void set_dimensions(const std::map<std::string, std::vector<std::string>>& dimensions_of);

  [[nodiscard]] bool has(const std::string& name) const;
  [[nodiscard]] Shape shape(const std::string& name) const;
  [[nodiscard]] std::vector<std::uint64_t> checked_attribute(const std::string& name) const;
  [[nodiscard]] std::string bytes(const std::string& name) const;
  /// The whole dataset, or of its first dimension only first ... first + count.
  [[nodiscard]] std::vector<double> read(const std::string& name) const;
  [[nodiscard]] std::vector<double> read(const std::string& name, std::size_t first, std::size_t count) const;
  void read_rows(const SharedRows& rows, std::size_t first, std::size_t count) const;

 private:
  explicit Hdf5File(std::int64_t id, std::shared_ptr<QuietHdf5> quiet = {});
  static void write_rows(const FilePath& path, const Work& work, Communicator& communicator);

  std::shared_ptr<QuietHdf5> quiet_;  ///< for as long as a file is open for reading
  std::shared_ptr<Hdf5Id> file_;
};

}  // namespace ipf::impl
