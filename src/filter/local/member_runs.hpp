#pragma once

#include "filter/analysis/program_runs.hpp"
#include "filter/analysis/wild_members.hpp"
#include "filter/local/site_ensemble.hpp"
#include "model/observations/observation_operator.hpp"

namespace ipf::impl {

/// The members' quantities, for this rank's share of a time's values: those are numbered by row, then by channel.
struct ObservedEnsemble {
  std::size_t total = 0, first = 0, count = 0;
  Block quantities;  ///< row quantity * members + member
};

/// Runs whole members through the model, each on its own rank. Every call is collective.
class MemberRuns {
 public:
  MemberRuns(FilterParts& parts, const EnsembleLayout& layout, const std::vector<ObservationOperator>& operators);

  struct Plan {
    std::span<const Step> steps;
    bool with_noise = true;
    const SiteEnsemble* added = nullptr;       ///< to the result of the steps
    const Observation* observation = nullptr;  ///< for which `observed_ensemble` are made
    bool with_program = true;
  };

  /// These two serve a model with a program. Each run over a window begins with the restarts that it began with.
  void start();
  void aim(const Window& window);
  [[nodiscard]] ProgramRuns* program() { return program_ ? &*program_ : nullptr; }

  [[nodiscard]] WildMembers& wild_members() { return wild_; }

  SiteEnsemble draw_initial(const Step& step);

  /// `to` may be `from`. Members are kept within their bounds. One that becomes NaN is replaced by the others' mean,
  /// and their number is returned.
  std::size_t run(const SiteEnsemble& from, const Plan& plan, SiteEnsemble& to, ObservedEnsemble& observed_ensemble);

  /// How much the steps bend a line through the ensemble, beside how far they stretch it: 0 for a linear model.
  double bending(const SiteEnsemble& start, std::span<const Step> steps);

  /// This rank's members, with a lane for each.
  Block whole_members(const SiteEnsemble& ensemble);

 private:
  void advance(std::span<const Step> steps, std::optional<std::size_t> noisy_member, std::vector<double>& member);
  void keep_within_bounds(std::vector<double>& member);
  void observe(const Observation& observation, std::size_t total);
  bool run_program(std::size_t number, std::vector<double>& member, SharedFile& restart);
  Block run_together(const SiteEnsemble& from, const Plan& plan);
  /// Leaves it in `member_`, and returns whether it is sound.
  bool run_member(std::size_t round, const Plan& plan, const Block& together);
  void replace_restarts(const std::vector<double>& failed);
  void run_probes(std::array<std::vector<double>, 3>& probes, std::span<const Step> steps);
  Block balanced_noises() const;
  void replace(const std::vector<double>& failed, SiteEnsemble& ensemble, ObservedEnsemble* observed_ensemble) const;

  FilterParts& parts_;
  const Model& model_;
  const EnsembleLayout& layout_;
  const std::vector<ObservationOperator>& operators_;
  std::size_t most_quantities_ = 0;

  std::optional<ProgramRuns> program_;
  WildMembers wild_{parts_};
  std::vector<SharedFile> first_restarts_;
  std::vector<double> member_, next_, added_, noises_, seen_;
};

}  // namespace ipf::impl
