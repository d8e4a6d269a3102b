#pragma once

#include <map>
#include <variant>

#include "filter/filter.hpp"
#include "inference/setup.hpp"
#include "storage/checkpoints/checkpoint.hpp"

namespace ipf::impl {

/// A filter for a caller who owns the loop, and gives it one time's values by name. Every call is collective.
class OnlineFilter {
 public:
  /// `settings` are keys of [filter], each as "filter.key=value".
  OnlineFilter(const ModelSpec& spec, const std::vector<std::string>& settings, Communicator& communicator);
  OnlineFilter(const ProblemSource& source, Communicator& communicator);

  /// By name: a number or a whole array, or a site's label. Those that are left out or NaN are missing.
  using NamedRow = std::map<std::string, std::variant<std::vector<double>, std::string>>;
  Report assimilate(double time, std::span<const NamedRow> rows);

  [[nodiscard]] std::optional<double> time() { return filter_->state().time; }
  [[nodiscard]] const Setup& setup() const { return setup_; }
  [[nodiscard]] Filter& filter() { return *filter_; }

  void save(const FilePath& path);
  /// Takes the checkpoint's method and `refresh`, where the settings left them open.
  void load(const FilePath& path);

 private:
  void start();
  void enter(const std::string& name, const NamedRow::mapped_type& value, Row& row);
  bool enter_element(const std::string& name, double value, Row& row);
  Row row_of(double time, const NamedRow& values);
  [[nodiscard]] RunIdentity identity_of(const Filter& filter) const;

  Communicator& communicator_;
  Setup setup_;
  const Model& model_ = *setup_.model;
  std::unique_ptr<Filter> filter_;
  std::vector<Column> cells_;                                  ///< the observations' values, and then the columns
  std::multimap<std::string, std::size_t> element_positions_;  ///< made when one is first named
  bool spoilt_ = false;
};

}  // namespace ipf::impl
