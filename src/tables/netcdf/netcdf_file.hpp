#pragma once

// The one reader of users' NetCDF and HDF5 files. It applies the CF conventions to every number that it gives.

#include <memory>
#include <optional>
#include <vector>

#include "core/file.hpp"

namespace ipf::impl {

class NetcdfVariable {
 public:
  struct Dimension {
    int id;
    std::string name;
    std::size_t length;

    /// Plain HDF5 has no dimensions, and the library makes them up.
    [[nodiscard]] bool is_made_up() const { return name.starts_with("phony_dim_"); }
  };

  /// For each dimension, the first index and how many.
  struct Box {
    std::vector<std::size_t> first, count;
  };

  NetcdfVariable(const FilePath& file, int group, int id, const std::string& prefix);

  [[nodiscard]] Box whole() const;
  /// Unpacked, with NaN where missing. The last dimension runs fastest. Single characters may be digits.
  [[nodiscard]] std::vector<double> read(const Box& box) const;
  [[nodiscard]] std::vector<double> read() const { return read(whole()); }
  /// The whole of a variable of strings or characters.
  [[nodiscard]] std::vector<std::string> read_texts() const;
  /// The same variable with each character as an element, as quality flags are stored; nothing unless it has rows of
  /// several characters.
  [[nodiscard]] std::optional<NetcdfVariable> by_character() const;
  /// An attribute's text; empty if there is none.
  [[nodiscard]] std::string text_in(const char* attribute) const;

  struct Packing {
    double scale, offset;
    std::vector<double> missing;  ///< as stored
    bool is_integer;
  };
  [[nodiscard]] Packing packing() const;

  [[nodiscard]] bool is_text() const;
  /// Whether its numbers, or their scale, were stored with about seven digits.
  [[nodiscard]] bool is_single_precision() const;
  [[nodiscard]] bool is_in_group_of(const NetcdfVariable& other) const { return group_ == other.group_; }

  /// Adds a caution if the valid range has done something surprising to the values read so far.
  void add_caution(std::vector<std::string>& cautions) const;

  Origin origin;                      ///< its key is the variable's name, with its groups
  std::vector<Dimension> dimensions;  ///< without the one along a text's characters

 private:
  [[nodiscard]] std::vector<double> numbers_in(const char* attribute) const;
  [[nodiscard]] double first_or(const char* attribute, double otherwise) const;
  [[nodiscard]] double as_stored(double value, double wrap) const;
  [[nodiscard]] int type_of(const char* attribute) const;
  [[nodiscard]] bool has_unpacked_range() const;
  [[nodiscard]] std::optional<double> dataset_fill() const;
  [[nodiscard]] std::vector<double> read_digits(const Box& box) const;
  void unpack(std::vector<double>& values) const;

  int group_, id_;
  int type_ = 0;
  Dimension characters_{0, "", 1};
  mutable std::size_t values_read_ = 0, out_of_range_ = 0;
};

class NetcdfFile {
 public:
  /// Refuses a file that is cut short.
  explicit NetcdfFile(const FilePath& path);

  [[nodiscard]] const std::vector<NetcdfVariable>& variables() const { return variables_; }
  [[nodiscard]] std::vector<std::string> names() const;
  /// The variable of exactly this name, or null.
  [[nodiscard]] const NetcdfVariable* find(const std::string& name) const;

 private:
  void list_variables(const FilePath& path, int group, const std::string& prefix, std::size_t depth);

  std::shared_ptr<void> closer_;
  std::vector<NetcdfVariable> variables_;
};

}  // namespace ipf::impl
