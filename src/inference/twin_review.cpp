#include "inference/twin_review.hpp"

#include <fmt/ranges.h>

#include "core/numbers.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

/// Whether the mean of the repeats' coverages is below `level` by more than chance, for the worst of so many states.
bool is_clearly_below(const RunningMoments& coverage, double level, std::size_t states) {
  const double mean = coverage.mean();
  if (!(mean < level)) return false;
  constexpr double three_sigma = 4.5;  // minus the log of the tail bound at three standard errors
  constexpr double least_repeats = 5;  // for their standard error to be of use
  const double significance = three_sigma + apply(Op::log, static_cast<double>(states));
  // Hoeffding's (1963) bound holds for few repeats too, and however a repeat's times hang together.
  const auto term = [](double p, double q) { return p > 0 ? p * apply(Op::log, p / q) : 0; };
  if (coverage.count * (term(mean, level) + term(1 - mean, 1 - level)) > significance) return true;
  const double allowance = std::sqrt(2 * significance) * (1 + 4 / coverage.count);  // the error is itself estimated
  return coverage.count >= least_repeats && mean + allowance * coverage.standard_error() < level;
}

std::string cause_of_poor_coverage(const Setup& setup) {
  std::vector<std::string> changed;
  for (const NamedNumber& parameter : setup.config.simulate.parameters) {
    if (parameter.value != setup.model->parameters()[setup.model->parameter_number(parameter.name, parameter.origin)])
      changed.push_back(parameter.name);
  }
  if (!changed.empty()) {
    return fmt::format(
        "simulate.parameters gives the truth another {}, so the filter's model is wrong on purpose. Remove that to "
        "test the filter itself",
        listed(changed));
  }
  const FilterSettings& filter = setup.config.filter;
  if (!filter.traits().has_weights && !filter.traits().is_exact())
    return "the filter is surer than it should be; use more members, a shorter filter.radius or more inflation";
  std::vector<std::string> cures;
  if (filter.reject_above < infinity) cures.emplace_back("raise filter.reject_above, or ");
  if (filter.traits().has_weights && !filter.traits().steers)
    cures.emplace_back("set filter.method = \"implicit\", or ");
  if (filter.traits().steers && filter.refresh == Refresh::off)
    cures.emplace_back("set filter.refresh = \"auto\", or ");
  return fmt::format("the filter is surer than it should be; {}use more particles", fmt::join(cures, ""));
}

}  // namespace

void WarningTally::merge(const std::string& name, Kind more) {
  Kind& kind = kinds_[name];
  const std::size_t count = kind.count + more.count;
  if (kind.count == 0 || more.trust > kind.trust || (more.trust == kind.trust && more.repeat < kind.repeat))
    kind = std::move(more);
  kind.count = count;
}

void WarningTally::add(std::size_t repeat, const Warnings& warnings) {
  for (const auto& [name, kind] : warnings.kinds) {
    if (!kind.first.empty()) merge(name, {1, repeat, kind.trust, kind.first.back()});
  }
}

void WarningTally::gather(Communicator& communicator) {
  std::vector<double> numbers;
  for (const auto& [name, kind] : kinds_) {
    const std::array counts{kind.count, kind.repeat, static_cast<std::size_t>(kind.trust)};
    append_list(std::vector<double>(name.begin(), name.end()), numbers);
    append_list(std::vector<double>(counts.begin(), counts.end()), numbers);
    append_list(std::vector<double>(kind.example.begin(), kind.example.end()), numbers);
  }
  numbers = communicator.gather_everywhere(numbers);
  kinds_.clear();
  for (std::span<const double> rest = numbers; !rest.empty();) {
    const std::span<const double> name = take_list(rest), counts = take_list(rest), example = take_list(rest);
    const auto whole = [&](std::size_t k) { return static_cast<std::size_t>(counts[k]); };
    merge({name.begin(), name.end()},
          {whole(0), whole(1), static_cast<Trust>(whole(2)), {example.begin(), example.end()}});
  }
}

std::vector<Diagnostic> WarningTally::diagnostics(const TwinResult& result) const {
  constexpr double rounding = 1e-9;
  constexpr double most_lost = 0.5, most_doubtful = 0.2;  // shares of the repeats; a few are spoilt by chance
  const Trust verdict = result.lost.mean() > most_lost + rounding           ? Trust::lost
                        : result.doubtful.mean() > most_doubtful + rounding ? Trust::doubtful
                                                                            : Trust::good;
  std::vector<Diagnostic> all;
  for (const auto& [name, kind] : kinds_) {
    all.push_back({name,
                   fmt::format("{} of {} repeats had a warning like this one, from repeat {}: {}", kind.count,
                               result.doubtful.count, kind.repeat + 1, kind.example),
                   std::min(kind.trust, verdict)});
  }
  return all;
}

std::optional<Diagnostic> review_coverage(const TwinResult& result, const Setup& setup) {
  constexpr double enough = 0.85;   // a small ensemble's bands fall a little short
  constexpr double hopeless = 0.5;  // bands that miss more often than they hold
  std::optional<std::size_t> worst;
  RunningMoments overall;
  for (std::size_t i = 0; i < result.coverage.size(); ++i) {
    overall.add(result.coverage[i].mean());
    if (is_clearly_below(result.coverage[i], enough, result.coverage.size()) &&
        (!worst || result.coverage[i].mean() < result.coverage[*worst].mean()))
      worst = i;
  }
  if (worst) {
    const double coverage = result.coverage[*worst].mean();
    return Diagnostic{"coverage",
                      fmt::format("poor coverage: the 90% band of {} held the truth only {:.0f}% of the time; {}",
                                  setup.model->state_name(*worst), 100 * coverage, cause_of_poor_coverage(setup)),
                      coverage < hopeless ? Trust::lost : Trust::doubtful};
  }
  if (!(overall.mean() < hopeless)) return std::nullopt;
  return Diagnostic{
      "coverage",
      fmt::format("poor coverage: the 90% bands held the truth only {:.0f}% of the time. More repeats would "
                  "tell whether that is chance; if it is not, {}",
                  100 * overall.mean(), cause_of_poor_coverage(setup)),
      Trust::doubtful};
}

}  // namespace ipf::impl
