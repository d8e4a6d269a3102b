#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "core/block.hpp"
#include "ensemble/communicator.hpp"
#include "ensemble/partition.hpp"
#include "storage/files.hpp"

namespace ipf::impl {

struct Hdf5Error : std::runtime_error {
  using std::runtime_error::runtime_error;
};

class Hdf5Id;

using Shape = std::vector<std::size_t>;

/// A dataset whose last dimension runs over all particles, and this rank's part of it.
struct SharedRows {
  std::string dataset;
  View local;
};

/// The few uses that the project has for HDF5. Failures throw Hdf5Error.
class Hdf5File {
 public:
  static Hdf5File open(const FilePath& path);

  /// Writes a file aside, syncs it and renames it. The root lays it out with `build`, which declares the shared
  /// datasets; then every rank writes its own rows through MPI-IO. `bytes` must not be short of the file's size.
  static void write(const FilePath& path, std::size_t bytes, const std::function<void(Hdf5File&)>& build,
                    const std::vector<SharedRows>& shared, const Partition& partition, Communicator& communicator);

  void set_attribute(const std::string& object, const std::string& name, const std::string& text);
  void set_attribute(const std::string& object, const std::string& name, std::int64_t number);
  /// Stored whole inside the object's header, where HDF5's checksum covers it.
  void set_checked_attribute(const std::string& name, std::span<const std::uint64_t> numbers);
  void add(const std::string& name, const Shape& shape, std::span<const double> values);
  void add_bytes(const std::string& name, const std::string& bytes);
  void declare(const std::string& name, const Shape& shape);
  void make_dimension(const std::string& name);
  void attach_dimension(const std::string& dataset, std::size_t axis, const std::string& dimension);

  [[nodiscard]] bool has(const std::string& name) const;
  [[nodiscard]] Shape shape(const std::string& name) const;
  [[nodiscard]] std::vector<std::uint64_t> checked_attribute(const std::string& name) const;
  [[nodiscard]] std::string bytes(const std::string& name) const;
  /// The whole dataset, or of axis `axis` only first ... first + count.
  [[nodiscard]] std::vector<double> read(const std::string& name) const;
  [[nodiscard]] std::vector<double> read(const std::string& name, std::size_t axis, std::size_t first,
                                         std::size_t count) const;
  void read_rows(const SharedRows& rows, std::size_t first, std::size_t count) const;

 private:
  explicit Hdf5File(std::int64_t id);
  static void write_rows(const FilePath& path, const std::vector<SharedRows>& shared, const Partition& partition,
                         Communicator& communicator);

  std::shared_ptr<Hdf5Id> file_;
};

}  // namespace ipf::impl
