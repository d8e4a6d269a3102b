#pragma once

#include <map>

#include "filter/filter.hpp"
#include "storage/checkpoint.hpp"

namespace ipf::impl {

/// A filter for a caller who owns the loop, and gives it one time's values by name. Every call is collective.
class Stepper {
 public:
  /// `settings` are keys of [filter], each as "filter.key=value".
  Stepper(const ModelSpec& spec, const std::vector<std::string>& settings, Communicator& communicator);

  /// Each of `rows` has values by name. Those that are left out or NaN are missing.
  Report assimilate(double time, std::span<const std::map<std::string, double>> rows);

  [[nodiscard]] std::optional<double> time() { return filter_->state().time; }

  void save(const FilePath& path);
  /// Takes the checkpoint's method and `refresh`, where the settings left them open.
  void load(const FilePath& path);

 private:
  Row row_of(double time, const std::map<std::string, double>& values);
  [[nodiscard]] RunIdentity identity_of(const Filter& filter) const;

  Communicator& communicator_;
  Model model_;
  MethodRequest request_;
  std::unique_ptr<Filter> filter_;
  std::multimap<std::string, std::size_t> positions_;
  bool spoilt_ = false;
};

}  // namespace ipf::impl
