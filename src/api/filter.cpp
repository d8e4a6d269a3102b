#include "filter/filter.hpp"

#include <cmath>

#include "api/real.hpp"
#include "config/config.hpp"
#include "core/text.hpp"
#include "filter/particles/survey.hpp"
#include "filter/review.hpp"
#include "storage/checkpoint.hpp"

namespace ipf {
namespace {

using impl::Access;
using impl::Origin;
using impl::Syntax;

Real named(Syntax::Kind kind, const std::string& name) { return Access::real(impl::make_syntax(kind, name)); }

impl::Formula formula(const Real& real, const std::string& key) { return {Access::syntax(real), "", {.key = key}}; }

}  // namespace

struct Model::Parts {
  impl::ModelSpec spec;
  std::map<const Syntax*, std::size_t> state_index;
  std::vector<Real> states;  ///< keeps those addresses alive

  impl::StateSpec& state(const Real& real) {
    const auto found = state_index.find(Access::syntax(real).get());
    if (found == state_index.end())
      throw impl::InputError("the first argument must be a value that this model's state() returned");
    return spec.states[found->second];
  }

  void set(const Real& real, impl::Formula impl::StateSpec::*field, const char* key, const Real& value) {
    impl::StateSpec& found = state(real);
    found.*field = formula(value, "state." + found.name + "." + key);
  }
};

Model::Model(double start, double step, const std::string& scheme) : parts_(std::make_unique<Parts>()) {
  const auto* found = std::ranges::find(impl::scheme_names, scheme);
  if (found == impl::scheme_names.end()) {
    Origin{}.refuse("unknown scheme {}{}", impl::in_quotes(scheme),
                    impl::suggestion(scheme, {impl::scheme_names.begin(), impl::scheme_names.end()}));
  }
  if (!(step > 0) || !std::isfinite(start + step))
    Origin{}.refuse("the start must be finite and the step positive, not {} and {}", start, step);
  parts_->spec = {start, step, static_cast<impl::Scheme>(found - impl::scheme_names.begin())};
}

Model::~Model() = default;
Model::Model(Model&&) noexcept = default;
Model& Model::operator=(Model&&) noexcept = default;

Real Model::time() { return named(Syntax::Kind::name, "t"); }
Real Model::observed_value() { return named(Syntax::Kind::name, "value"); }
Real Model::column(const std::string& name) { return named(Syntax::Kind::column, name); }

Real Model::parameter(const std::string& name, double value) {
  parts_->spec.parameters.push_back({name, {value}, false, {.key = "parameters." + name}});
  return named(Syntax::Kind::name, name);
}

Real Model::state(const std::string& name, const Real& initial) {
  Real state = parts_->states.emplace_back(named(Syntax::Kind::name, name));
  parts_->state_index[Access::syntax(state).get()] = parts_->spec.states.size();
  parts_->spec.states.push_back({.name = name, .origin = {.key = "state." + name}});
  parts_->set(state, &impl::StateSpec::initial, "initial", initial);
  return state;
}

Real Model::state(const std::string& name, const Distribution& initial) { return state(name, initial.call_); }

void Model::set_drift(const Real& state, const Real& drift) {
  parts_->set(state, &impl::StateSpec::drift, "drift", drift);
}
void Model::set_next(const Real& state, const Real& next) { parts_->set(state, &impl::StateSpec::next, "next", next); }
void Model::set_min(const Real& state, const Real& min) { parts_->set(state, &impl::StateSpec::min, "min", min); }
void Model::set_max(const Real& state, const Real& max) { parts_->set(state, &impl::StateSpec::max, "max", max); }

void Model::add_noise(const Real& state, const Real& size, const std::string& source) {
  impl::StateSpec& found = parts_->state(state);
  const std::string& name = source.empty() ? found.name : source;
  if (std::ranges::count(found.noises, name, &impl::NoiseSpec::source) > 0)
    found.origin.refuse("it already has noise from {}", impl::in_quotes(name));
  found.noises.push_back({name, formula(size, "state." + found.name + ".noise")});
}

void Model::observe(const std::string& name, const Distribution& distribution, std::optional<double> period) {
  const std::string key = "observe." + name;
  if (std::ranges::count(parts_->spec.observations, name, &impl::ObserveSpec::name) > 0)
    Origin{.key = key}.refuse("it is declared twice");
  parts_->spec.observations.push_back(
      {name, {.key = key}, {}, formula(distribution.call_, key), period ? formula(*period, key) : impl::Formula{}});
}

struct Filter::Parts {
  Parts(const impl::ModelSpec& spec, MPI_Comm ranks, const impl::FilterSettings& settings)
      : communicator(ranks),
        model(spec),
        filter(model, settings, communicator),
        identity{model.spec(), impl::Fingerprint(spec, {}, settings), settings.particles} {
    for (const impl::Channel& channel : model.channels()) positions.emplace(channel.name, channel.position);
    for (const impl::Column& column : model.symbols().columns) positions.emplace(column.name, column.position);
  }

  impl::Row row_of(double time, const std::map<std::string, double>& values) {
    impl::Row row(model.symbols().row_size(), impl::not_a_number);
    for (const auto& [name, value] : values) {
      if (!positions.contains(name))
        Origin{}.refuse("the model has no observation or column {}", impl::in_quotes(name));
      for (auto [entry, end] = positions.equal_range(name); entry != end; ++entry) row[entry->second] = value;
    }
    model.enter_row(time, row);
    for (const impl::Channel& channel : model.channels()) {
      if (model.lacks(channel.distribution_columns, row)) row[channel.position] = impl::not_a_number;
      const std::string objection =
          std::isnan(row[channel.position]) ? "" : model.objection_to(channel, row[channel.position]);
      if (!objection.empty()) Origin{.key = fmt::format("time {}", time)}.refuse("{}", objection);
    }
    return row;
  }

  impl::Communicator communicator;
  impl::Model model;
  impl::Filter filter;
  impl::RunIdentity identity;
  std::multimap<std::string, std::size_t> positions;
  bool spoilt = false;
};

Filter::Filter(const Model& model, MPI_Comm communicator, const std::vector<std::string>& settings) {
  if (model.parts_->spec.states.empty()) Origin{}.refuse("the model has no state");
  impl::FilterSettings parsed = impl::parse_filter_settings(settings);
  parsed.quantiles = false;
  parts_ = std::make_unique<Parts>(model.parts_->spec, communicator, parsed);
  const std::string objection = impl::survey(parts_->model, parsed, {}, 1).objection;
  if (!objection.empty()) Origin{.key = "filter.map"}.refuse("this map cannot serve: {}; \"auto\" can", objection);
}

Filter::~Filter() = default;
Filter::Filter(Filter&&) noexcept = default;
Filter& Filter::operator=(Filter&&) noexcept = default;

std::optional<double> Filter::time() const { return parts_->filter.state().time; }

Estimate Filter::assimilate(double time, const std::map<std::string, double>& values) {
  if (parts_->spoilt) throw impl::RunError("this filter has failed; load a checkpoint, or make a new one");
  const std::optional<double> previous = this->time();
  if (previous ? !(time > *previous) : !(time >= parts_->model.spec().start)) {
    Origin{}.refuse("time {} is not after {}; times must increase from the start", time,
                    previous.value_or(parts_->model.spec().start));
  }
  impl::Observation observation{time, impl::round_trip(time), {parts_->row_of(time, values)}};
  if (!parts_->model.observes(observation.rows[0])) observation.rows.clear();
  try {
    const impl::Report report = parts_->filter.assimilate(observation);
    const impl::Estimate& estimate = report.estimate;
    impl::Warnings warnings;
    return {time,
            estimate.mean,
            estimate.sd,
            estimate.ess,
            estimate.log_likelihood,
            impl::review(report, observation.label, parts_->model, parts_->filter.settings(), warnings)};
  } catch (const impl::RunError&) {
    parts_->spoilt = true;
    throw;
  }
}

void Filter::save(const std::string& path) {
  if (parts_->spoilt) throw impl::RunError("this filter has failed, and must not replace a good checkpoint");
  impl::write_checkpoint(path, parts_->identity, parts_->filter.state(), {}, parts_->communicator);
}

void Filter::load(const std::string& path) try {
  impl::RunRecord unused;
  impl::restore_checkpoint(impl::read_archive(path, parts_->communicator), path, parts_->identity,
                           parts_->filter.state(), unused, parts_->communicator);
  parts_->spoilt = false;
} catch (const impl::RunError& error) {
  throw impl::RunError(fmt::format("{} is missing or damaged ({})", path, error.what()));
}

}  // namespace ipf
