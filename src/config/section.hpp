#pragma once

#include <toml++/toml.h>

#include <span>

#include "config/config.hpp"

namespace ipf::impl {

/// A config's TOML with the overrides applied.
struct Document {
  Document(const std::string& text, FilePath file, const std::vector<std::string>& overrides);

  FilePath path;
  toml::table root;
  std::vector<std::string> overridden;
};

/// A value in a config, or its absence. Each reading refuses a value of the wrong kind, naming its place.
class Entry {
 public:
  Entry(const Document& document, const toml::node* node, std::string name, const std::string& parent, long line);

  explicit operator bool() const { return node_ != nullptr; }
  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] const Origin& origin() const { return origin_; }
  [[nodiscard]] bool is_table() const { return node_ != nullptr && node_->is_table(); }
  [[nodiscard]] bool is_list() const { return node_ != nullptr && node_->is_array(); }
  [[nodiscard]] bool is_text() const { return node_ != nullptr && node_->is_string(); }
  [[nodiscard]] bool is_number() const { return node_ != nullptr && node_->is_number(); }

  /// A key of this table. Either may be absent.
  Entry operator[](const std::string& key) const;
  /// A table's keys, in the order of the file.
  [[nodiscard]] std::vector<Entry> members() const;
  /// Refuses keys other than these.
  const Entry& only(const std::vector<std::string>& keys) const;
  /// A list's items; any other value is a list of one.
  [[nodiscard]] std::vector<Entry> items() const;

  /// `example` shows the user what to add.
  const Entry& required(std::string_view example) const;

  [[nodiscard]] std::string text() const;
  /// Text, or any other plain value as it is written.
  [[nodiscard]] std::string spelling() const;
  [[nodiscard]] std::vector<std::string> texts() const;
  /// A number, or an expression of numbers in quotes.
  [[nodiscard]] double number() const;
  [[nodiscard]] double positive() const;
  [[nodiscard]] std::size_t count(std::size_t least, std::size_t most) const;
  [[nodiscard]] bool flag() const;
  /// Empty if absent.
  [[nodiscard]] Formula formula() const;
  /// Relative to the config, or to the working directory if given on the command line.
  [[nodiscard]] FilePath path() const;

  template <class Enum>
  void choose(Enum& value, std::span<const char* const> names) const {
    if (*this) value = static_cast<Enum>(choice(names));
  }

  [[noreturn]] void expected(std::string_view what) const;

 private:
  [[nodiscard]] std::size_t choice(std::span<const char* const> names) const;

  const Document* document_;
  const toml::node* node_;
  std::string name_;
  Origin origin_;
  bool overridden_;
};

/// The sections that describe the model and its files.
void read_model_sections(const Entry& root, Config& config);

/// The keys that say how to read a file of rows. `start` is the first time of rows that have none.
void read_table(const Entry& entry, double start, TableSpec& table);
std::vector<std::string> table_keys();
void read_forcing(const Entry& entry, Config& config);
void read_event(const Entry& entry, Config& config);
void read_parameter(const Entry& entry, Config& config);
void read_grid(const Entry& entry, ModelSpec& model);
/// An array's axes, from the keys `size`, `labels` and `grid`.
Axes read_axes(const Entry& entry, ModelSpec& model);
/// A number that may use parameters, which can then no longer change.
double read_structural_number(const Entry& entry, ModelSpec& model);
void read_program(const Entry& entry, Config& config);
/// A state's keys about the restart file.
StoredSpec read_stored(const Entry& state, const ModelSpec& model);

}  // namespace ipf::impl
