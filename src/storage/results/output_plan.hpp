#pragma once

#include "config/config.hpp"
#include "filter/analysis/ownership.hpp"
#include "model/model.hpp"

namespace ipf::impl {

/// Which of an estimate's numbers are written, and where. Ordinarily all go to the journal, and from there to both
/// estimates.csv and result.h5. For a large or thinned run of the local filter only the chosen ones do, and the arrays
/// are *fields*, which all ranks write together, to result.h5 alone.
class OutputPlan {
 public:
  /// Without `may_thin`, it is the ordinary plan.
  OutputPlan(const Config& config, const Model& model, bool may_thin);
  OutputPlan(const OutputPlan&) = delete;
  OutputPlan& operator=(const OutputPlan&) = delete;

  /// A state or an observation in result.h5.
  struct Group {
    std::string name;
    std::size_t declaration;
    Axes axes;
    std::size_t offset, stride;  ///< along each axis
    bool is_field;
    std::size_t first, size;  ///< in an estimate that is thinned with its fields
  };

  [[nodiscard]] const std::vector<Group>& states() const { return states_; }
  [[nodiscard]] const std::vector<Group>& observations() const { return observations_; }
  [[nodiscard]] bool is_thinned() const { return is_thinned_; }
  /// The estimates within each gap.
  [[nodiscard]] std::size_t between() const { return between_; }

  /// The states of estimates.csv.
  [[nodiscard]] std::size_t listed_count() const { return rows_.listed; }
  [[nodiscard]] std::size_t row_of(std::size_t listed) const { return is_thinned_ ? rows_.all[listed] : listed; }
  [[nodiscard]] std::size_t channel_of(std::size_t kept) const { return is_thinned_ ? channels_.all[kept] : kept; }

  /// From the ranks' shares of an estimate, if the plan is thinned. Only the root gets it. Collective.
  [[nodiscard]] Estimate thinned(Estimate estimate, const Ownership& ownership, bool with_fields) const;

  using Part = std::vector<double> Estimate::*;
  /// A *record* is all the fields of one time. Where a group's part lies in it, if it is there.
  [[nodiscard]] std::optional<std::size_t> place_in_record(Part part, const Group& group) const;
  [[nodiscard]] std::size_t record_size() const { return record_size_; }
  /// Gives each rank its stretch of the record. Collective.
  void fill_record(const Estimate& estimate, const Ownership& ownership, std::span<double> stretch) const;

 private:
  struct Section {
    Part part;
    const Chosen* choice;
    std::size_t levels, first;
  };

  void choose(const OutputChoice& wanted, const Model& model);
  static void add_field(Group& group, std::size_t first, std::size_t further_stride, Chosen& choice);

  bool is_thinned_;
  std::size_t between_ = 0;
  std::vector<Group> states_, observations_;
  Chosen rows_, channels_;  ///< the listed ones, then those of the fields
  std::vector<Section> sections_;
  std::size_t record_size_ = 0;
};

}  // namespace ipf::impl
